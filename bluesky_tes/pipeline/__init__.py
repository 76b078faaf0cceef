"""Calibrating on files and analysing them, on this computer or on a Dask cluster."""
