"""The fit, its numerics, and the boundary between users' arrays and JAX."""
