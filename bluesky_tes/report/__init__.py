"""A self-contained web page about stored runs."""
