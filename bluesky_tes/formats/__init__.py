"""Trace readers, tag files and calibration files."""
