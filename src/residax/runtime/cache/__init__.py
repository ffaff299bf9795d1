"""Keep compiled programs, in memory and on disk."""
