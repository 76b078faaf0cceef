"""Storing runs and reading them back."""
