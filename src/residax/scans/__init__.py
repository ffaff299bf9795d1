"""Wide tables in, named tables out."""
