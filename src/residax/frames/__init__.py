"""Tables in and out, and other libraries' fits."""
