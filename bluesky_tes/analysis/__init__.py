"""Arrays in, results out: no Bluesky and no files."""
