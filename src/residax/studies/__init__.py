"""`study`: a grid of conditions in, and a table with Monte Carlo errors out."""
