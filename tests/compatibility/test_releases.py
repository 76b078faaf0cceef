"""Every call that an earlier release accepted is still accepted, and means the same."""

import inspect
import json
import pkgutil
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
pytestmark = pytest.mark.parametrize("release", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
Parameter = inspect.Parameter
# None chooses "weighted", unless the calibration or the run is for flashes, which 0.1.0 did not have.
SAME_MEANING = {
    f"bluesky_tes.{name}: method='weighted' became method=None" for name in ("import_files", "reanalyze")
}


@pytest.fixture(scope="module")
def now():
    return runpy.run_path(str(HERE / "record.py"))["interface"]()


def recorded(release, part):
    return json.loads(release.read_text(encoding="utf-8"))[part]


def signature(text):
    return inspect.signature(eval(f"lambda {text}: None", {"inf": float("inf")}))


def breaks(old, new):
    """Yield each way in which a call that fits the signature `old` fails on `new`, or changes its meaning."""
    before = old.parameters.values()
    positional = [one.name for one in before if one.kind is Parameter.POSITIONAL_OR_KEYWORD]
    still = [one.name for one in new.parameters.values() if one.kind is Parameter.POSITIONAL_OR_KEYWORD]
    if still[: len(positional)] != positional:
        yield f"the positional order was {positional} and is {still}"
    kinds = {one.kind for one in new.parameters.values()}
    for one in before:
        if one.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            if one.kind not in kinds:
                yield f"{one} is gone"
        elif one.name not in new.parameters:
            yield f"{one.name} is gone"
        elif one.default not in (Parameter.empty, new.parameters[one.name].default):
            yield f"{one} became {new.parameters[one.name]}"
    for one in new.parameters.values():
        if one.name not in old.parameters and one.default is Parameter.empty and not str(one).startswith("*"):
            yield f"{one.name} is new and has no default"


def test_calls_still_bind(release, now):
    problems = []
    for name, old in recorded(release, "library").items():
        if name not in now["library"]:
            owner, _, member = name.rpartition(".")
            if old is not None or not hasattr(
                pkgutil.resolve_name(owner), member
            ):  # It may be inherited now.
                problems.append(f"{name} is gone")
        elif isinstance(old, str) and isinstance(new := now["library"][name], str):
            problems += [f"{name}: {why}" for why in breaks(signature(old), signature(new))]
        elif old != now["library"][name]:
            problems.append(f"{name} was {old} and is {now['library'][name]}")
    assert set(problems) <= SAME_MEANING, "\n".join(problems)


def test_drivers_need_no_further_methods(release, now):
    for name, hooks in recorded(release, "abstract").items():
        assert set(now["abstract"].get(name, ())) <= set(hooks), name


def test_commands_still_take_their_arguments(release, now):
    wider = {None: ("?", "+", "*"), "?": ("*",), "+": ("*",)}  # Numbers of values, as argparse writes them.
    for command, old in recorded(release, "commands").items():
        new = now["commands"][command]
        assert set(old) <= set(new), command
        for flag, (count, required, choices) in new.items():
            old_count, was_required, old_choices = old.get(flag, (count, False, choices))
            assert count in (old_count, *wider.get(old_count, ())), (command, flag)
            assert was_required or not required, (command, flag)
            assert not choices or set(choices) >= set(old_choices) != set(), (command, flag)
