"""The tests that a scan runs on each of its models."""
