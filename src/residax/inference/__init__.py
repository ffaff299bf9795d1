"""Covariances of the coefficients, and the tests and intervals that follow from them."""
