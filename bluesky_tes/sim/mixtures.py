"""Light from several sources: a mixture, and a sample that motors move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .light import CoherentLight
from .photons import DetailedLight, Light, Photons, draw


@dataclass(frozen=True)
class Mixture(DetailedLight):
    """Independent sources that shine on the detector together.

    Parameters
    ----------
    sources
        Any kinds of light.
    energies
        The photon energy of each source, in units of the detector's usual photon. By default all are 1.

    Raises
    ------
    ValueError
        If there is no source, or not one positive energy for each.

    Examples
    --------
    >>> two_colours = Mixture([CoherentLight(7e4), CoherentLight(3e4)], energies=[1, 1550 / 1064])
    """

    sources: Sequence[Light]
    energies: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not self.sources:
            raise ValueError("a mixture needs at least one source")
        if self.energies is not None and (len(self.energies) != len(self.sources) or min(self.energies) <= 0):
            raise ValueError(f"give one positive energy for each of the {len(self.sources)} sources")

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss; see `Light.attenuated`."""
        return replace(self, sources=[source.attenuated(transmission) for source in self.sources])

    def _photons(self, rng: np.random.Generator, traces: int, start: float, stop: float) -> Photons:
        parts = [draw(source, rng, traces, start, stop) for source in self.sources]
        if self.energies is not None:
            parts = [replace(p, energy=p.energy * e) for p, e in zip(parts, self.energies, strict=True)]
        return Photons.merge(parts)


@dataclass(frozen=True)
class Sample(DetailedLight):
    """Sources at fixed places, seen through a focus that motors move: a confocal microscope, or a fibre.

    A source at a distance d from the focus is dimmed by ``exp(-2 d² / waist²)``.

    Parameters
    ----------
    motors
        One for each axis: anything with a `position`, such as an ophyd motor. It is read at each recording.
    sources
        Pairs of a place, with a coordinate for each motor, and the light that is collected at that place.
        For a cluster of emitters, repeat one place.
    waist
        The 1/e² radius of the focus, in the motors' units.
    background
        Light that is collected everywhere.

    Raises
    ------
    ValueError
        If the waist is not positive, or a place does not have one coordinate for each motor.

    Examples
    --------
    >>> from ophyd import SoftPositioner
    >>> x = SoftPositioner(name="x", init_pos=0.0)
    >>> fibre = Sample([x], [((1.5,), CoherentLight(1e7))], waist=5.0)
    """

    motors: Sequence[Any]
    sources: Sequence[tuple[Sequence[float], Light]]
    waist: float = 1.0
    background: Light = CoherentLight(0)  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        if not self.waist > 0:
            raise ValueError(f"the waist must be positive, not {self.waist}")
        if any(np.shape(place) != (len(self.motors),) for place, _ in self.sources):
            raise ValueError(f"each source's place needs {len(self.motors)} coordinates, one for each motor")

    def attenuated(self, transmission: float) -> Self:
        """Apply a loss; see `Light.attenuated`."""
        sources = [(place, light.attenuated(transmission)) for place, light in self.sources]
        return replace(self, sources=sources, background=self.background.attenuated(transmission))

    def _photons(self, rng: np.random.Generator, traces: int, start: float, stop: float) -> Photons:
        focus = [motor.position for motor in self.motors]
        distances = [(math.dist(place, focus) / self.waist, light) for place, light in self.sources]
        # Beyond four waists, less than 1e-13 of the light is left.
        seen = [light.attenuated(math.exp(-2 * d**2)) for d, light in distances if d < 4]
        return draw(Mixture([self.background, *seen]), rng, traces, start, stop)
