"""What a user may say about files that do not say it themselves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import DTypeLike


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read_traces`, which describes them."""

    sample_interval: float | None = None
    volts_per_count: float | None = None
    channel: str | int | None = None
    dataset: str | None = None
    layout: Literal["rows", "columns"] | None = None
    decimal: Literal[".", ","] | None = None
    dtype: DTypeLike | None = None
    samples: int | None = None
    skip_bad: bool = False

    def __post_init__(self) -> None:
        for name in ("sample_interval", "volts_per_count", "samples"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive, not {value}")
        if self.layout not in (None, "rows", "columns"):
            raise ValueError(f"layout is 'rows' or 'columns', not {self.layout!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is '.' or ',', not {self.decimal!r}")
        if (self.dtype is None) != (self.samples is None):
            raise ValueError("raw binary needs both --dtype and --samples")

    def choose_channel(self, names: Sequence[str]) -> int:
        """Return the index of the wanted channel: by name, else by number, else the first."""
        if self.channel is None:
            return 0
        wanted = _bare(str(self.channel))
        bare = [_bare(name) for name in names]
        if wanted in bare:
            return bare.index(wanted)
        # Where channels carry numbers of their own, 2 never means "the second".
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names) and not any(map(str.isdecimal, bare)):
            return int(wanted) - 1
        raise ValueError(f"has no channel {self.channel!r}, only {', '.join(names[:10])}")


def _bare(name: str) -> str:
    """Reduce "CH2", "C2" and "Channel 2" to "2"."""
    name = name.lower().replace(" ", "")
    for prefix in ("channel", "chan", "ch", "c"):
        if name.startswith(prefix) and len(name) == len(prefix) + 1:
            return name[-1]
    return name
