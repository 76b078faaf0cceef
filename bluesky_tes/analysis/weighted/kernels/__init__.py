"""The compiled fit of one segment of a trace.

Times here are in averaged samples. Data are whitened, so that their noise is independent with unit
variance and χ² is a plain sum of squares. Nothing allocates: all scratch space is in `state.Workspace`.
"""
