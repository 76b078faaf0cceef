"""Correlations and photon statistics of tags."""
