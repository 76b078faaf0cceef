"""The drawing behind each result's `plot` method, which imports this late because matplotlib is slow to load."""
