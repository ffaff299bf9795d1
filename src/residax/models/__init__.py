"""The public fits."""
