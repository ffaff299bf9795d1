"""Formulas, data frames and other libraries' fits in; a design with its names and terms out."""
