"""Pure functions of a `Fit`, a file for each topic."""
