"""`help()` explains everything public, and its examples work."""

import doctest
import enum
import functools
import importlib
import inspect
import re
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Protocol

import pytest
from numpydoc.docscrape import NumpyDocString

import bluesky_tes
from bluesky_tes import callbacks, devices, plans, sim

ROOT = Path(bluesky_tes.__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("bluesky_tes/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def is_ours(value):
    return value.__module__.startswith("bluesky_tes")


def public_callables():
    """Return each public function, class, method and property, except those that ophyd's classes define."""
    found = {}
    for package in (bluesky_tes, callbacks, devices, plans, sim):
        for name in package.__all__:
            found[name] = value = getattr(package, name)
            bases = value.__mro__ if inspect.isclass(value) else ()
            inherited = {name for base in bases if not is_ours(base) for name in vars(base)}
            for base in filter(is_ours, bases):
                for member, kind in vars(base).items():
                    is_code = inspect.isroutine(kind) or isinstance(
                        kind, property | functools.cached_property
                    )
                    if is_code and not member.startswith("_") and member not in inherited:
                        found[f"{base.__name__}.{member}"] = getattr(base, member)
    return found


def explained_in(text):
    sections = NumpyDocString(inspect.cleandoc(text))
    entries = (*sections["Parameters"], *sections["Other Parameters"], *sections["Attributes"])
    return {name for entry in entries if entry.desc for name in re.findall(r"\w+", entry.name)}


def omissions(value):
    """Return what the docstring of a function, class or property leaves unexplained."""
    text = value.__doc__ if inspect.isclass(value) else inspect.getdoc(value)
    if not text or (inspect.isclass(value) and text.startswith(f"{value.__name__}(")):  # A dataclass's own.
        return ["a docstring"]
    if not callable(value) or {BaseException, enum.Enum, Protocol} & set(getattr(value, "__mro__", ())):
        return []
    if protocol := re.search(r"see `Light\.(\w+)`", text):  # Every light source has the same two methods.
        text = inspect.getdoc(getattr(sim.Light, protocol[1]))
    sections = NumpyDocString(inspect.cleandoc(text))
    explained = explained_in(text)
    if is_dataclass(value):  # It inherits fields, which its base explains.
        explained.update(*(explained_in(base.__doc__) for base in filter(is_dataclass, value.__mro__)))
    signature = inspect.signature(value)
    missing = [name for name in signature.parameters if name not in {"self", *explained}]
    returns_something = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    if returns_something and not (sections["Returns"] or sections["Yields"]):
        missing.append("Returns")
    return missing


def test_everything_public_explains_its_parameters_and_its_result():
    problems = [
        f"{name} lacks {', '.join(missing)}"
        for name, value in public_callables().items()
        if (missing := omissions(value))
    ]
    assert not problems, "\n".join(problems)


def test_the_check_notices_omissions():
    @dataclass
    class Bare:
        volts: float

    def half_explained(volts, seconds) -> float:
        """Do something.

        Parameters
        ----------
        volts
            A height.
        seconds
        """

    assert omissions(Bare) == ["a docstring"]
    assert omissions(half_explained) == ["seconds", "Returns"]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.testmod(importlib.import_module(module), verbose=False).failed == 0
