"""What a file states in words: its sample interval, its scale, and how many traces and samples it has.

One vocabulary serves the header of a text file and the attributes of an array.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from .errors import excerpt
from .records import Rows
from .units import parse_quantity

# In these patterns a space also matches "_", "-" or nothing. A name that starts with ^ is a common word,
# and counts only if no other word stands before it: "Points", but not "Trigger points".
COUNT_OF = r"(?:number of|no\.? of|num|n|total)"
INTERVAL = (
    r"^(?:x )?incr(?:ement)?|[xt] incr?|sampl\w* (?:interval|period|spacing)"
    r"|^time (?:step|interval|increment|delta|resolution)|Δ t"
    r"|delta [tx]|^dt|^[xt]? interval|horiz(?:ontal)? (?:interval|increment)|h resolution|^(?:x |t )step"
    r"|(?:time|seconds) per (?:sample|point)|wf increment"
)
RATE = r"sampl\w* (?:rate|freq(?:uency)?)|^fs|^s rate|samples per second"
SAMPLES = (
    rf"segment (?:size|length)|(?:record|memory|trace) length|^(?:{COUNT_OF} )?(?:points|samples)"
    r"|(?:samples|points) per (?:trace|record|segment|frame|waveform|event)"
)
SEGMENTS = rf"^(?:{COUNT_OF} )?(?:segments|frames)|(?:segment|fast frame|frame) count"
TRACES = rf"^(?:{COUNT_OF} )?(?:traces|records)|(?:trace|record) count"
COUNT_NAMES = r"(?:count|code|bit|lsb|adc(?: value| count| code)?)"
SCALE = rf"volt(?:s|age)? per {COUNT_NAMES}|y mult?|y inc(?:r|rement)?|vertical gain|^lsb|^scale factor"
OFFSET = r"^offset|y zero|y org|y origin|add offset"
REFERENCE = r"y off|y ref(?:erence)?"
UNCLEAR_SCALE = r"\w*scale|gain|range|div|dac|bits"
PER_DIVISION = r"vertical scale|volts? (?:/|per) div|v/div"

NO_WORD_BEFORE = r"(?<![^\W\d][ _-])"
VALUE = (
    r"[ \t]*(?:(?:[(\[_]|in )(?P<label>[\w/]*)[)\]]?)?[\" \t:=,;|]+(?:(?:ch\d|analog): ?)?"
    r"(?P<number>[-+]?\d[\d.{comma}]*(?:e[-+]?\d+)?)(?![\d.]|(?:[ ,']\d{{3}}){{2}}) ?(?P<unit>[^\W\d][\w/]*)?"
)
SHAPE_IN_WORDS = re.compile(
    r"(\d+) (?:traces|segments|records|frames|events) (?:of|with|x|×) (\d+) [sp]", re.I
)
UNIT_SPELLINGS = {"Hz": r"Sa?(?:mples)?(?:/s|ps)$|SPS$", "s": r"sec(?:onds?)?$", "V": r"volts?$|V/\w+$"}
LONGEST_BARE_INTERVAL = 0.1  # Whoever writes "dt: 2" does not mean seconds.
SCREEN_DIVISIONS = 12  # A scope's range is 8 or 10 divisions, and a little more.
WIDEST_VOLTS = 10  # Whole numbers that span more than this are not volts.
PROBED_TRACES, PROBED_SAMPLES = 4, 100_000
ADC_CODES = 1 << 17  # No signal from a 16-bit digitizer spans this many steps.


@dataclass(frozen=True)
class Stated:
    """A number in SI units, half a step of its last printed digit, and the words that state it."""

    value: float
    rounding: float
    words: str

    def agrees_with(self, other: float) -> bool:
        return abs(self.value - other) <= self.rounding + 1e-3 * abs(other)


@dataclass(frozen=True)
class Scale:
    """How counts become volts, and the words that say so. `volts_per_count` is None if it is unclear."""

    volts_per_count: float | None
    offset: float
    words: str


class Settings:
    """The settings in lines such as "Sample Interval,2e-9" or "dt (ns): 2"."""

    def __init__(self, lines: Iterable[str], *, has_decimal_commas: bool = False) -> None:
        self._text = "\n".join(line[:2000] for line in lines)
        self._has_decimal_commas = has_decimal_commas

    def find(self, names: str, unit: str = "") -> list[Stated]:
        """Return each value that is stated under one of these names, in "s", "Hz", "V" or no unit."""
        found = []
        for match in _pattern(names, self._has_decimal_commas).finditer(self._text):
            number = match["number"].rstrip(",").replace(",", ".")
            with suppress(ValueError):
                scale = _size_of(match["unit"] or match["label"] or "", unit) if unit else 1.0
                digits, _, exponent = number.lower().partition("e")
                last_digit = float(f"1e{int(exponent or 0) - len(digits.partition('.')[2])}")
                value = float(f"{float(number) * scale:.15g}")
                found.append(Stated(value, last_digit * scale / 2, excerpt(match[0])))
        return found

    def first(self, names: str, unit: str = "") -> Stated | None:
        """Return the first value that `find` gives."""
        return next(iter(self.find(names, unit)), None)

    def only(self, names: str, unit: str, option: str) -> Stated | None:
        """Return the value of a setting that must be the same wherever it is stated."""
        found = [stated for stated in self.find(names, unit) if stated.value]
        for other in found[1:]:
            if not found[0].agrees_with(other.value):
                raise ValueError(f"states both {found[0].words} and {other.words}: give `{option}`")
        return found[0] if found else None

    def interval(self) -> Stated | None:
        """Return the seconds between samples, if they are stated as a time."""
        stated = self.only(INTERVAL, "s", "sample_interval")
        return stated if stated and 0 < stated.value < LONGEST_BARE_INTERVAL else None

    def interval_from_rate(self) -> Stated | None:
        """Return the seconds between samples, if a sample rate is stated."""
        rate = self.only(RATE, "Hz", "sample_interval")
        if not rate or rate.value <= 1 / LONGEST_BARE_INTERVAL:
            return None
        return Stated(1 / rate.value, rate.rounding / rate.value**2, rate.words)

    def any_interval(self) -> Stated | None:
        """Return the seconds between samples, however they are stated."""
        return self.interval() or self.interval_from_rate()

    def count(self, names: str) -> int | None:
        """Return the number stated for `SAMPLES`, `SEGMENTS` or `TRACES`."""
        if names != TRACES and (match := SHAPE_IN_WORDS.search(self._text)):
            return int(match[2 if names == SAMPLES else 1])
        stated = self.first(names)
        is_count = stated and stated.value.is_integer() and not stated.words[-2].lower().endswith(("k", "m"))
        return int(stated.value) if stated and is_count and stated.value > 0 else None

    def vertical_scale(self, counts: Rows) -> Scale | None:
        """Return the scale of stored numbers, or None if they are not a digitizer's counts.

        A file of volts may state its digitizer's scale too, so the numbers decide whether it applies.
        """
        scale = self.only(SCALE, "V", "volts_per_count")
        if not scale and not _pattern_of_words(f"{UNCLEAR_SCALE}|{OFFSET}").search(self._text):
            return None
        values = counts[:PROBED_TRACES][:, :PROBED_SAMPLES]
        is_whole = values.dtype.kind in "iu" or bool((values == np.rint(values)).all())
        span = float(values.max()) - float(values.min())
        if scale:
            # By the convention of netCDF, a "scale factor" is never applied already.
            is_applied = (
                not is_whole and span < ADC_CODES * abs(scale.value) and "factor" not in scale.words.lower()
            )
            return None if is_applied else Scale(scale.value, self._offset(scale), scale.words)
        division = self.first(PER_DIVISION, "V")
        if not is_whole or span <= (SCREEN_DIVISIONS * division.value if division else WIDEST_VOLTS):
            return None
        offset = self.only(OFFSET, "V", "offset")
        return Scale(None, offset.value if offset else 0.0, "")

    def _offset(self, scale: Stated) -> float:
        """Tektronix and Keysight add their offset after taking off a reference count; LeCroy subtracts it."""
        if "gain" in scale.words.lower() and (lecroy := self.first("vertical offset", "V")):
            return -lecroy.value
        offset = self.only(OFFSET, "V", "offset") or self.only("(?:vertical|voltage|y) offset", "V", "offset")
        reference = self.first(REFERENCE)
        return (offset.value if offset else 0.0) - (reference.value * scale.value if reference else 0.0)


def is_named(name: str, names: str) -> bool:
    """Tell whether a name is one of those in a pattern such as `INTERVAL`."""
    return bool(_pattern_of_words(names).fullmatch(name))


@cache
def _pattern_of_words(names: str) -> re.Pattern[str]:
    spelled = names.replace(" ", "[ _-]?").replace("^", NO_WORD_BEFORE)
    return re.compile(rf"(?<![^\W_])(?:{spelled})", re.IGNORECASE)


@cache
def _pattern(names: str, has_decimal_commas: bool) -> re.Pattern[str]:
    value = VALUE.format(comma="," if has_decimal_commas else "")
    return re.compile(_pattern_of_words(names).pattern + value, re.IGNORECASE)


def _size_of(named: str, unit: str) -> float:
    """Return 1e-9 for "ns" and 1e6 for "MS/s"."""
    spelled = re.sub(UNIT_SPELLINGS[unit], unit, named, flags=re.IGNORECASE)
    # Names in small letters or capitals lose the case of a prefix: no rate is in mHz, and no time in Ms.
    prefix = spelled[: -len(unit)]
    prefix = prefix.upper().replace("K", "k") if unit == "Hz" else prefix.lower()
    return parse_quantity(f"1{prefix}{spelled[-len(unit) :]}", unit)
