"""The compiled fit of one segment of a trace. docs/equations.md gives the mathematics.

Times here are in averaged samples. Data are whitened, so that their noise is independent with unit
variance and χ² is a plain sum of squares. Nothing allocates: all scratch space is in `state.Workspace`.
Loops work on 16 samples at a time (see `lanes`), and rows are padded so that none has a remainder.
"""
