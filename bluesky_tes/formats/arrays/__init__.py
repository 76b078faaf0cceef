"""Traces in binary arrays: which array holds them, along which axis, and in which unit."""
