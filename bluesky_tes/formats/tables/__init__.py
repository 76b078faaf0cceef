"""Traces in a table of numbers: how it is parsed, and what its rows and columns are."""
