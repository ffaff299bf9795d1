"""Compile programs and run them, once or over many models. Nothing here reads a user's arguments."""
