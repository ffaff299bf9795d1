"""A model for each group or window of a long table."""
