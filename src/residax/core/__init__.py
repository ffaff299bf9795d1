"""One model's mathematics: the fit, its factorisation, and deleting cases or adding columns."""
