"""Find out what a user's function computes."""
