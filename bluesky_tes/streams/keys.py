"""Finding digitizers and their files in the data keys of a Bluesky descriptor."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

URI_PREFIX = "file://localhost/"


def digitizers_in(data_keys: Mapping[str, Any]) -> dict[str, str]:
    """Return the name of each digitizer or channel in a stream, with the URI of its trace file."""
    names = (key.removesuffix("_traces") for key in data_keys if key.endswith("_traces"))
    return {
        name: data_keys[f"{name}_traces"]["source"]
        for name in names
        if f"{name}_sample" in data_keys[f"{name}_traces"].get("dims", ())
    }


def device_of(data_keys: Mapping[str, Any], name: str) -> str:
    """Return the digitizer that a channel belongs to. A digitizer without channels is its own."""
    return data_keys[f"{name}_traces"].get("digitizer", name)


def is_flight(data_keys: Mapping[str, Any]) -> bool:
    """Tell whether a stream's batches come without events, as in a fly scan."""
    return all("external" in key for key in data_keys.values())


def uri_of(path: Path) -> str:
    """Return a file's URI in the form that Tiled reads, which has no percent escapes."""
    return URI_PREFIX + path.absolute().as_posix().removeprefix("/")


def path_of(uri: str) -> Path:
    """Return the path that `uri_of` was given."""
    path = Path(uri.removeprefix(URI_PREFIX))
    return path if path.is_absolute() else Path("/", path)  # On Windows it begins with a drive.
