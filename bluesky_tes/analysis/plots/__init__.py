"""The drawing behind each `plot` method, which imports it late because matplotlib is slow to load."""
