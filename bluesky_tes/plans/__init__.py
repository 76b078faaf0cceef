"""Bluesky plans for a TES bench."""
