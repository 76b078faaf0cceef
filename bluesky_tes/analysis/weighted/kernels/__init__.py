"""The compiled fit of one segment of a trace.

Times here are in averaged samples. Data are whitened, so that their noise is independent with unit
variance and χ² is a plain sum of squares. Nothing allocates: all scratch space is in `state.Workspace`.

Numba's cache notices edits only to the file of the function called from Python. After editing another
file here, delete this folder's ``__pycache__``.
"""
