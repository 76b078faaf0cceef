"""``python -m bluesky_tes`` is the same as ``bluesky-tes``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
