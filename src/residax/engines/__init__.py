"""Run any function of a `Fit` over many fits, sharing whatever they share."""
