"""Record the public interface of the installed release, for later releases to be checked against.

python tests/compatibility/record.py > tests/compatibility/<version>.json
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json

from bluesky_tes.cli import _parser

PACKAGES = ["bluesky_tes", *(f"bluesky_tes.{name}" for name in ("devices", "plans", "callbacks", "sim"))]
# What a driver overrides, beside the abstract methods.
HOOKS = {"_set_up", "_disarm", "_example"}
SPECIAL = {"__call__", "__len__", "__getitem__", "__iter__", "__add__", "__enter__", "__exit__"}


def parameters(function):
    """Return a signature as text, such as "a, b=1, *, c=..., **kwargs". Only plain defaults are given."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        word = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            is_plain = isinstance(parameter.default, bool | int | float | str | None)
            word += f"={parameter.default!r}" if is_plain else "=..."
        words.append(word)
    return ", ".join(words)


def members(cls):
    """Yield the name of each member that we gave a class, with its signature or what else it is."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bluesky_tes")]
    names = {name for base in ours for name in vars(base)}
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    hooks = HOOKS | set(getattr(cls, "__abstractmethods__", ())) if inspect.isabstract(cls) else set()
    for name in sorted(names | fields):
        if not name.startswith("_") or name in hooks | SPECIAL:
            member = getattr(cls, name, None)
            if isinstance(member, enum.Enum):
                yield name, member.value
            else:
                yield (
                    name,
                    parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None,
                )


def library():
    """Return the signature of each public callable. Other attributes have None, and flags their value."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_plain = inspect.isclass(value) and issubclass(value, BaseException | enum.Enum)
            found[path] = None if is_plain else parameters(value)
            if inspect.isclass(value):
                found |= {f"{path}.{member}": kind for member, kind in members(value)}
    return found


def abstract_methods():
    """Return what a subclass of each base class has to supply."""
    values = {
        name: getattr(package, name)
        for package in map(importlib.import_module, PACKAGES)
        for name in package.__all__
    }
    return {name: sorted(cls.__abstractmethods__) for name, cls in values.items() if inspect.isabstract(cls)}


def commands():
    """Return the arguments of each command. argparse has no public way to list them."""
    (subparsers,) = (action for action in _parser()._actions if isinstance(action.choices, dict))
    return {name: dict(arguments(parser)) for name, parser in {"": _parser(), **subparsers.choices}.items()}


def arguments(parser: argparse.ArgumentParser):
    positionals = 0
    for action in parser._actions:
        positionals += not action.option_strings
        for flag in action.option_strings or [f"#{positionals}"]:
            yield flag, [action.nargs, action.required, sorted(action.choices or ())]


def interface():
    return {"library": library(), "abstract": abstract_methods(), "commands": commands()}


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in interface().items()
    )
    print("{" + ",\n".join(parts) + "}")
