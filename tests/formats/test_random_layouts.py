"""The same traces, written in random layouts, come back or are refused. They never become other numbers."""

import gzip
import warnings

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from bluesky_tes import FileFormatError, read_traces

VOLTS_PER_COUNT = 1e-5


class Dice:
    """A seeded source of choices, and of traces with noise, pulses and sometimes pick-up."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        shape = self.pick(1, 2, 3, 5, 12, 40), self.pick(50, 64, 100, 257)
        self.interval = self.pick(2e-9, 4e-10, 3.2e-9, 8e-9, 1e-7)
        photons = self.random.random(shape) < self.pick(0, 0.01, 0.03)
        pulses = lfilter([130], np.poly([0.6, 0.9]), photons)
        self.memory = self.pick(0, 0.8)
        noise = lfilter([30], [1, -self.memory], self.random.normal(size=shape))
        pick_up = self.pick(0, 0, 150) * np.sin(np.arange(shape[1]) * self.random.uniform(0.3, 3))
        self.counts = np.rint(pulses + noise + pick_up + self.pick(0, -150, 2000)).astype(np.int16)
        self.volts = self.counts * VOLTS_PER_COUNT

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]


def check(path, dice, known, complete):
    """`known` is what the file cannot say, and `complete` describes it. Tell whether that was needed."""
    with warnings.catch_warnings(action="error"):
        try:
            readings, was_refused = [read_traces(path, **known)], False
        except FileFormatError:
            readings, was_refused = [], True
        readings.append(read_traces(path, **{**known, **complete}))
    for traces in readings:
        np.testing.assert_allclose(traces.volts, dice.volts, atol=1e-9, strict=True)
        assert traces.sample_interval == pytest.approx(dice.interval, rel=1e-6, abs=0)
    return was_refused


def table_columns(dice, layout, volts, time):
    """Return (name, values) of each column, and the options that say which is which."""
    traces, samples = volts.shape
    number, stamp = (
        np.arange(traces) + dice.pick(0, 1, 700),
        1.7e9 + np.cumsum(1 + dice.random.random(traces)),
    )
    extra = dice.pick([], [("event", number)], [("stamp", stamp)], [("shot", number), ("timestamp", stamp)])
    if layout == "rows":
        columns = [*extra, *((f"s{index}", values) for index, values in enumerate(volts.T))]
        return columns, {"layout": "rows", "columns": f"{len(extra) + 1}-"}
    if layout == "long":
        columns = [(name, np.repeat(values, samples)) for name, values in extra]
        if time is not None:
            columns.append(("time", np.concatenate([time + n * dice.leap for n in range(traces)])))
        return [*columns, ("signal", volts.ravel())], {"columns": len(columns) + 1, "samples": samples}
    name = dice.pick("trace", "v")
    columns = [(f"{name}{index}", values) for index, values in enumerate(volts)]
    if layout == "pairs":
        return [one for column in columns for one in (("time", time), column)], {"columns": "2-/2"}
    before = dice.pick([], [("index", np.arange(samples))]) + ([] if time is None else [("time", time)])
    return before + columns, {"columns": f"{len(before) + 1}-"}


def write_text(folder, dice):
    traces, samples = dice.volts.shape
    layout = dice.pick("rows", "long", "long", "columns", "pairs")
    has_names = dice.pick(True, False)
    has_times = layout == "pairs" or (layout != "rows" and dice.pick(True, False))
    time_unit, per_second = dice.pick(("s", 1), ("us", 1e6), ("ns", 1e9)) if has_names else ("s", 1)
    volt_unit, per_volt = dice.pick(("V", 1), ("mV", 1e3)) if has_names else ("V", 1)
    time = (np.arange(samples) - dice.pick(0, 20)) * dice.interval * per_second if has_times else None
    dice.leap = dice.pick(0, 0, samples, 7 * samples) * dice.interval * per_second
    columns, complete = table_columns(dice, layout, dice.volts * per_volt, time)
    complete.setdefault("layout", "columns")

    separator, mark = dice.pick((",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."))
    settings = dice.pick([], ["Run 7 at 75 mK"], ["# bias 95 uA", ""], [f"Probe{separator}10{separator}1"])
    known = {}
    if has_times or dice.pick(True, False):
        stated = [
            f"Sample Interval{separator}{dice.interval:g}",
            f"# sampling rate: {1e-6 / dice.interval:g} MHz",
        ]
        settings = [*settings, dice.pick(*stated, *[""] * has_times).replace(".", mark)]
    else:
        known["sample_interval"] = dice.interval
    is_marked = layout != "long" or traces == 1 or len(columns) > 1 + has_times
    is_marked |= has_times and dice.leap != samples * dice.interval * per_second
    gap = dice.pick(None, None, "", "# segment {}") if layout == "long" else None
    if dice.pick(True, False) or not (is_marked or gap is not None):
        settings = [*settings, dice.pick(f"Record Length{separator}{samples}", f"# Segments: {traces}")]

    def label(name):
        unit = time_unit if name == "time" else volt_unit if name == "signal" or name[-1].isdigit() else ""
        return f"{name}_{unit}" if unit else name

    lines = [*settings, *([separator.join(label(name) for name, _ in columns)] if has_names else [])]
    complete |= {"skip_rows": len(lines), "decimal": mark}
    for index, row in enumerate(zip(*(values.tolist() for _, values in columns), strict=True)):
        if gap is not None and index and not index % samples:
            lines.append(gap.format(index // samples))
        lines.append(separator.join(f"{value:.12g}" for value in row).replace(".", mark))
    data = "".join(line + dice.pick("\n", "\r\n") for line in lines).encode()
    is_packed = dice.pick(False, False, True)
    path = folder / ("table.csv.gz" if is_packed else "table.csv")
    path.write_bytes(gzip.compress(data) if is_packed else data)
    return path, known, complete


def write_raw(folder, dice):
    traces, samples = dice.counts.shape
    dtype = dice.pick("<i2", ">i2", "<i4", "<f4")
    file_header, record_header = dice.pick(0, 0, 18, 346), dice.pick(0, 8, 16, 24) if traces > 2 else 0
    data = dice.random.bytes(file_header)
    for number, counts in enumerate(dice.counts):
        words = np.array([0x5A5A5A5A, 123_456_789 + 97_531 * number, number, 0, 0, 7], "<u4")
        data += words.tobytes()[:record_header] + counts.astype(dtype).tobytes()
    (folder / "run.raw").write_bytes(data)
    known = {
        "dtype": dtype,
        "samples": samples,
        "sample_interval": dice.interval,
        "volts_per_count": VOLTS_PER_COUNT,
    }
    return folder / "run.raw", known, {"header_bytes": file_header, "record_header_bytes": record_header}


def write_arrays(folder, dice):
    facts = dice.pick(
        {"sample_interval": dice.interval}, {"dt_ns": dice.interval * 1e9}, {"Fs": 1 / dice.interval}
    )
    values, scale = dice.pick(
        (dice.volts, {}),
        (dice.volts * 1e3, {"units": "mV"}),
        (dice.counts, {"volts_per_count": VOLTS_PER_COUNT}),
        (dice.counts - 100.0, {"YInc": VOLTS_PER_COUNT, "YOrg": 100 * VOLTS_PER_COUNT}),
    )
    layout = dice.pick(
        "rows", "rows", "series", *["columns"] * (dice.memory > 0)
    )  # White noise hides its axis.
    arrays = {"data": values if layout == "rows" else values.T.copy()}
    complete = {"layout": layout}
    if layout == "series":
        arrays, complete = {f"shot_{number + 1}": trace for number, trace in enumerate(values)}, {}
    path = folder / f"run.{dice.pick('npz', 'h5', 'mat')}"
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
            file.attrs.update(facts | scale)
    elif path.suffix == ".mat":
        savemat(path, arrays | facts | scale)
    else:
        np.savez(path, **arrays, **facts, **scale)
    return path, {}, complete


@pytest.mark.parametrize(
    ("write", "seeds", "most_refused"),
    [(write_text, range(400), 0.3), (write_raw, range(150), 0.85), (write_arrays, range(150), 0.3)],
)
def test_traces_come_back_or_are_refused_and_options_always_read_them(tmp_path, write, seeds, most_refused):
    refused = 0
    for seed in seeds:
        dice = Dice(seed)
        try:
            path, known, complete = write(tmp_path, dice)
            refused += check(path, dice, known, complete)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    assert refused < most_refused * len(seeds)
