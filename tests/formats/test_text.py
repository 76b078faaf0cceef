import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_tes import FileFormatError, read_template, read_traces

STEP = 2e-9
TIME = np.arange(60) * STEP - 20e-9
VOLTS = np.round(1e-3 * np.cumsum(np.random.default_rng(0).normal(size=(12, 60)), axis=1), 6)
VOLTS += np.arange(12)[:, None] % 2 * 0.02


def table(*columns, separator=",", form="{:.9g}"):
    return "".join(separator.join(map(form.format, row)) + "\n" for row in zip(*columns, strict=True))


CLEAN = table(TIME, VOLTS[0])
INDEX = np.arange(60)


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "trace.txt").write_bytes(text.encode(encoding))
        return read_traces(tmp_path / "trace.txt", **options)

    return read_text


def assert_holds(traces, volts):
    assert traces.sample_interval == pytest.approx(STEP, rel=1e-9, abs=0)
    np.testing.assert_allclose(traces.volts, np.atleast_2d(volts), atol=1e-12, strict=True)


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   ", "|", ", ", "; "]),
    has_decimal_comma=st.booleans(),
    is_quoted=st.booleans(),
    trailing=st.integers(0, 2),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    title=st.sampled_from([[], ["Run 7 at 75 mK, 20 mV/div"], ["# bias 95 uA", ""], ["2017-05-23 12:00"]]),
    labels=st.sampled_from(
        [
            (1, 1, []),
            (1, 1, [["time", "signal"]]),
            (1e6, 1e3, [["Time (µs)", "CH1 (mV)"]]),
            (1e3, 1e3, [["Time", "Voltage"], ["(ms)", "(mV)"]]),
            (1e9, 1e6, [["t_ns", "U/uV"]]),
            (1e9, 1e3, [["TIME [NS]", "AMPL [MV]"]]),
        ]
    ),
    footer=st.sampled_from([[], [""], ["End of data"]]),
)
def test_text_as_people_save_it(
    read, separator, has_decimal_comma, is_quoted, trailing, line_end, encoding, title, labels, footer
):
    per_second, per_volt, header = labels
    rows = [[f"{t * per_second:.9f}", f"{v * per_volt:.7f}"] for t, v in zip(TIME, VOLTS[0], strict=True)]
    if has_decimal_comma:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    form = '"{}"' if is_quoted or (has_decimal_comma and "," in separator) else "{}"
    lines = [separator.join(map(form.format, row)) + separator * trailing for row in header + rows]
    assert_holds(read(line_end.join(title + lines + footer), encoding), VOLTS[0])


SAME_TRACE = {
    "index and increment": "X,CH1,Start,Increment,\nSequence,Volt,-2e-8,2e-9\n" + table(INDEX, VOLTS[0]),
    "interval as a setting": "# dt (ns): 2\n" + table(VOLTS[0]),
    "rate as a setting": "Sample rate: 500 MS/s\nsample,mV\n" + table(INDEX, VOLTS[0] * 1e3),
    "units in a remark": "# time in us, signal in mV\n" + table(TIME * 1e6, VOLTS[0] * 1e3, separator=" "),
    "units of settings": "Range (mV),20\nWindow (us),10\n" + CLEAN,
    "LeCroy": (
        "LECROYWR640Zi\x01\x00,7,Waveform\nSegments,1,SegmentSize,60\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,23-May-2017 12:30:00,0    \nTime,Ampl\n" + CLEAN
    ).replace(",", " "),
    "pandas index": ",time,volts\n" + table(INDEX, TIME, VOLTS[0]),
    "time last": "mV,t (ns)\n" + table(VOLTS[0] * 1e3, TIME * 1e9),
    "a column of remarks": CLEAN.replace("\n", ",fine\n"),
    "two rows": table(*np.c_[TIME, VOLTS[0]]),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "Tektronix settings beside": "Record Length,60,," + CLEAN.replace("\n", ",\n,,,"),
    "first of two channels": "time,CH1,CH2\n" + table(TIME, *VOLTS[:2]),
}


@pytest.mark.parametrize("text", SAME_TRACE.values(), ids=SAME_TRACE)
def test_forms_of_one_trace(read, text):
    assert_holds(read(text), VOLTS[0])


MANY_TRACES = {
    "columns": (table(TIME, *VOLTS), {}),
    "rows": (table(*np.c_[TIME, VOLTS.T]), {}),
    "bare columns": (table(*VOLTS), {"sample_interval": STEP}),
    "bare rows": (table(*VOLTS.T), {"sample_interval": STEP}),
    "numbered columns": (table(*np.c_[:12, VOLTS]), {"sample_interval": STEP}),
    "leaping time": (table((TIME + 1e-5 * np.arange(12)[:, None]).ravel(), VOLTS.ravel()), {}),
    "numbered samples": ("# dt (ns): 2\n" + table(*np.c_[INDEX, VOLTS.T]), {}),
    "numbered rows": (table(np.arange(12), *VOLTS.T), {"sample_interval": STEP}),
    "named rows": (
        "".join("shot," + row + "\n" for row in table(*VOLTS.T).split()),
        {"sample_interval": STEP},
    ),
    "restarting time": (
        "Segments,12,SegmentSize,60\nTime,Ampl\n" + table(np.tile(TIME, 12), VOLTS.ravel()),
        {},
    ),
}


@pytest.mark.parametrize(("text", "options"), MANY_TRACES.values(), ids=MANY_TRACES)
def test_forms_of_many_traces(read, text, options):
    assert_holds(read(text, **options), VOLTS)


@pytest.mark.parametrize("channel", ["CH3", "c3", 3])
def test_a_channel_is_chosen_by_its_own_number(read, channel):
    text = "time,CH1 (V),CH3 (mV)\n" + table(TIME, VOLTS[0], VOLTS[1] * 1e3)
    assert_holds(read(text, channel=channel), VOLTS[1])
    with pytest.raises(FileFormatError, match="no channel 2, only CH1, CH3"):
        read(text, channel=2)


NOISE = np.random.default_rng(1).normal(size=(20, 60)).round(3)
AMBIGUOUS = {
    "no interval": (table(VOLTS[0]), "`sample_interval`", {"sample_interval": STEP}, VOLTS[0]),
    "times in no unit": (
        table(TIME * 1e6, VOLTS[0]),
        "`sample_interval`",
        {"sample_interval": STEP},
        VOLTS[0],
    ),
    "traces or channels": (table(TIME, *VOLTS[:3]), "layout='columns'", {"layout": "columns"}, VOLTS[:3]),
    "rows or columns": ("dt=2ns\n" + table(*NOISE.T), "layout='rows'", {"layout": "rows"}, NOISE),
    "comma": ("dt=2ns\n" + "1,5\n2,5\n" * 5, "decimal=','", {"decimal": ","}, [1.5, 2.5] * 5),
    "thousands": ("dt=2ns\n" + "1,500;\n2,500;\n" * 5, "thousands", {"decimal": ","}, [1.5, 2.5] * 5),
}


@pytest.mark.parametrize(("text", "question", "answer", "volts"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_what_is_ambiguous_is_asked_for(read, text, question, answer, volts):
    with pytest.raises(FileFormatError, match=question):
        read(text)
    assert_holds(read(text, **answer), volts)


def with_line(number, line):
    lines = CLEAN.splitlines(keepends=True)
    lines[number - 1] = line
    return "".join(lines)


DAMAGED = {
    "NaN": (with_line(7, "-8e-9,NaN\n"), "line 7 holds NaN"),
    "word": (with_line(7, "-8e-9,over\n"), "line 7 has 'over'"),
    "short row": (with_line(60, "9.8e-8"), "line 60 has 1 cells"),
    "first row": (with_line(1, "#N/A,0.001\n"), "line 1 has '#N/A'"),
    "missing row": (with_line(31, ""), "uneven after 3.8e-08"),
    "cut number": (table(TIME, VOLTS[0], form="{:.6e}")[:-5], "middle of a number"),
    "mark of no reading": (with_line(7, "-8e-9,9.91e37\n"), "sample 6 of trace 0 is 9.91e"),
    "long claim": ("Segments,1,SegmentSize,5002\nTime,Ampl\n" + CLEAN, "claims 5,002 rows, and 60"),
    "unequal traces": (CLEAN + table(TIME[:50], VOLTS[0, :50]), "pieces of 50 to 60"),
    "backwards": (table(TIME[::-1], VOLTS[0]), "backwards"),
    "garbled unit": ("time (æs),volts\n" + CLEAN, "garbled unit"),
    "unit in a column": (CLEAN.replace("\n", ",mV\n"), "no table of numbers"),
    "header only": ("time,volts\n", "no table of numbers"),
    "blank": ("\n\n", "no table of numbers"),
}


@pytest.mark.parametrize(("text", "cause"), DAMAGED.values(), ids=DAMAGED)
def test_damage_is_named(read, text, cause):
    with pytest.raises(FileFormatError, match=rf"trace\.txt: .*{cause}"):
        read(text)


@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 1200), st.integers(0, 400), st.text('0123456789.,;-e \t\n"#mV(', max_size=8)
        ),
        min_size=1,
        max_size=4,
    )
)
def test_any_edit_gives_finite_traces_or_a_named_error(read, edits):
    text = "time (s),CH1 (V)\n" + CLEAN
    for position, cut, inserted in edits:
        text = text[:position] + inserted + text[position + cut**3 // 100_000 :]
    try:
        traces = read(text)
    except FileFormatError:
        return
    assert np.isfinite(traces.volts).all()


def test_a_template_keeps_its_times_units_and_spread(tmp_path):
    path = tmp_path / "template.dat"
    path.write_text("# time (ns)\tmean (mV)\tsigma\n" + table(TIME * 1e9, *VOLTS[:2] * 1e3, separator="\t"))
    template = read_template(path)
    np.testing.assert_allclose(
        [template.time, template.volts, template.spread], [TIME, *VOLTS[:2]], atol=1e-15
    )
    path.write_text(table(TIME * 1e9, VOLTS[0]))
    with pytest.raises(FileFormatError, match="cannot be seconds"):
        read_template(path)


def write_table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.15g", ",", header=header, comments="")
    return path


def test_columns_with_bare_numbers_are_not_taken_for_traces(tmp_path, traces):
    columns = traces.time, *traces.volts[:2]
    keysight = write_table(tmp_path / "a.csv", "x-axis,1,2\nsecond,Volt,Volt", *columns)
    np.testing.assert_allclose(read_traces(keysight).volts, traces.volts[:1])
    np.testing.assert_allclose(read_traces(keysight, channel=2).volts, traces.volts[1:2])
    with pytest.raises(FileFormatError, match="2 columns of signal"):
        read_traces(write_table(tmp_path / "b.csv", "time,1,2", *columns))


def test_trace_numbers_and_repeated_times_are_no_signal(tmp_path, traces):
    volts = traces.volts[:10, :200]
    number, time = np.broadcast_arrays(np.arange(10)[:, None], traces.time[:200])
    long = write_table(tmp_path / "a.csv", "trace,time,volts", number.ravel(), time.ravel(), volts.ravel())
    paired = write_table(tmp_path / "b.csv", "", *np.stack([time, volts], axis=1).reshape(20, -1))
    np.testing.assert_allclose(read_traces(long).volts, volts)
    np.testing.assert_allclose(read_traces(paired).volts, volts)


def test_trigger_times_before_each_row_are_no_time_axis_and_no_sample(tmp_path, traces):
    volts = traces.volts[:, :300]
    path = write_table(tmp_path / "a.csv", "", 1.7e9 + np.arange(len(volts)) / 8, volts)
    with pytest.raises(FileFormatError, match="give `layout"):
        read_traces(path, sample_interval=2e-9)
    np.testing.assert_allclose(read_traces(path, sample_interval=2e-9, layout="rows").volts, volts)
