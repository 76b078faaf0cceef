"""The keywords with which a digitizer's driver is given several channels."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

ONLY_CHANNEL = ""  # The key of a digitizer's one channel, which has no name.

Channels = Mapping[str, int] | Sequence[int]


def name_inputs(device: str, channels: Channels) -> dict[str, int]:
    """Return each channel's input by its name. Inputs without names are called ch1, ch2 and so on."""
    numbers = list(channels.values() if isinstance(channels, Mapping) else channels)
    if not all(isinstance(number, Integral) for number in numbers) or len(set(numbers)) < len(numbers):
        raise ValueError(
            f"{device}: channels gives a different input to each name, as in {{'a': 1, 'b': 2}}, "
            f"not {channels!r}"
        )
    return dict(channels) if isinstance(channels, Mapping) else {f"ch{number}": number for number in numbers}


def for_each(device: str, keyword: str, value: Any, inputs: Mapping[str, int]) -> dict[str, Any]:
    """Return a keyword's value for each channel. The user gave one for all, or a mapping by name."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(inputs, value)
    if set(value) != set(inputs):
        raise ValueError(f"{device}: {keyword} needs one value, or a value for each name in channels")
    return dict(value)
