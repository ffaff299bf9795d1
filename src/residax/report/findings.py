"""Pickles of formats 1 to 3 name these classes here."""

from residax.advice.findings import Finding, Remedy

__all__ = ["Finding", "Remedy"]
