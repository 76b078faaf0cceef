"""Tables as instruments and people write them, and what must never be taken for signal."""

import ast
import re

import numpy as np
import pytest
from scipy.signal import lfilter

from bluesky_tes import AnalysisWarning, FileFormatError, read_traces

STEP = 2e-9
TIME = (np.arange(80) - 20) * STEP
NOISE = lfilter([40], [1, -0.8], np.random.default_rng(3).normal(size=(4, 80)))
COUNTS = np.rint(NOISE).astype(int)
VOLTS = COUNTS * 1e-5
ONE, ALL = VOLTS[0], VOLTS.ravel()
EVENT, TIMES, RUNNING = np.repeat(range(4), 80), np.tile(TIME, 4), np.arange(320) * STEP
DT = {"sample_interval": STEP}


def table(*columns, separator=",", end="\n"):
    def spell(cell):
        return cell if isinstance(cell, str) else f"{cell:.12g}"

    columns = [[column] * len(columns[-1]) if isinstance(column, str) else column for column in columns]
    return "".join(separator.join(map(spell, row)) + end for row in zip(*columns, strict=True))


def blocks(title, series=VOLTS, times=None):
    parts = (table(values) if times is None else table(times[n], values) for n, values in enumerate(series))
    return "".join(title.format(n) + part for n, part in enumerate(parts))


def rounded(times, digits):
    return [f"{time:.{digits - 1}e}" for time in times]


def labview(columns, rows, samples=80, mark="."):
    segment = (
        f"\t\nChannels\t2\t\t\nSamples\t{samples}\t{samples}\t\nTime\t09:51:40.72\t09:51:40.72\t\n"
        "Y_Unit_Label\tVolts\tVolts\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t2.000000E-9\t2.000000E-9\t\n"
        "***End_of_Header***\t\t\t\nX_Value\tVoltage_0\tVoltage_1\tComment\n"
    )
    head = f"LabVIEW Measurement\t\nWriter_Version\t2\nDecimal_Separator\t.\nX_Columns\t{columns}\n"
    return (head + "***End_of_Header***\t\n" + "".join(segment + part for part in rows)).replace(".", mark)


def wavedump(channel):
    return (
        f"Record Length: 80\nBoardID: 31\nChannel: {channel}\nEvent Number: {{0}}\nPattern: 0x0A{{0}}F\n"
        "Trigger Time Stamp: 88{0}1\nDC offset (DAC): 0x3333\n"
    )


def beside(settings, rows):
    lines = rows.splitlines()
    return "".join(f"{(settings + [',,'] * len(lines))[n]},{line}\n" for n, line in enumerate(lines))


INSTEK = (
    "Format,1.0B,\nMemory Length,80,Memory Length,80,\nSource,CH1,Source,CH2,\n"
    "Vertical Units,V,Vertical Units,V,\n"
    "Vertical Scale,5.000E-01,Vertical Scale,2.500E-04,\n"
    "Sampling Period,2.000E-09,Sampling Period,2.000E-09,\n"
    "Mode,{0},Mode,{0},\nWaveform Data,,Waveform Data,\n"
)
COMPASS = "BOARD;CHANNEL;TIMETAG;ENERGY;FLAGS;PROBE_CODE;SAMPLES\n" + "".join(
    f"0;{channel};{(n + 1) * 10**9};{300 + n};0x4000;1;" + ";".join(map(str, sign * counts)) + "\n"
    for n, counts in enumerate(COUNTS)
    for channel, sign in ((0, -1), (3, 1))
)
IN_COUNTS = {**DT, "volts_per_count": 1e-5}

READ = {
    "event numbers": ("event,volts\n" + table(EVENT, ALL), DT, VOLTS),
    "event numbers without names": (table(EVENT + 17, ALL), {**DT, "layout": "columns"}, VOLTS),
    "event numbers last": ("u,shot\n" + table(ALL, EVENT), DT, VOLTS),
    "one event": ("event,u\n" + table("7", ONE), DT, ONE),
    "events that take turns": (
        "t,trace,u\n" + table(np.repeat(TIME, 4), [0, 1, 2, 3] * 80, VOLTS.T.ravel()),
        {},
        VOLTS,
    ),
    "events named in words": ("trace,u\n" + table([f"n{n}" for n in EVENT], ALL), DT, VOLTS),
    "stamps and times": ("timestamp,time_s,u\n" + table(1.7e9 + EVENT / 4, TIMES, ALL), {}, VOLTS),
    "a setting in a column": ("time,bias,u\n" + table(TIME, "95", ONE), {}, ONE),
    "a logic step": ("time,u,gate\n" + table(TIME, ONE, [0] * 40 + [1] * 40), {}, ONE),
    "a dead channel": ("time,left,right\n" + table(TIME, "0", ONE), {"channel": 2}, ONE),
    "an offset alone": ("YZERO,-0.02\n" + table(COUNTS[0] + 2000), IN_COUNTS, ONE),
    "frames side by side": ("FastFrame Count,4\nTIME,CH1,CH1,CH1,CH1\n" + table(TIME, *VOLTS), {}, VOLTS),
    "LabVIEW's six decimals": (labview("One", [table("0.000000", ONE, -ONE, separator="\t")]), {}, ONE),
    "LabVIEW's own times": (
        labview("Multi", [table(TIME, -ONE, TIME, ONE, separator="\t")]).replace(
            "\tVoltage_1", "\tX_Value\tVoltage_1"
        ),
        {"channel": 2},
        ONE,
    ),
    "Infiniium": (
        "Points:,80\nCount:,1\nXInc:,2E-09\nXUnits:,Second\nYInc:,1.2E-06\nYOrg:,0.01\nYUnits:,Volt\nData:,\n"
        + table(ONE),
        {},
        ONE,
    ),
    "channels side by side": (
        "Channel,CH1,,Channel,CH2\nRecord Length,80,,Record Length,80\n\nTIME,CH1,,TIME,CH2\n"
        + table(TIME, -ONE, "", TIME, ONE),
        {"channel": 2},
        ONE,
    ),
    "dates": ("when,time,u\n" + table("2021-03-02 10:11:12", TIME, ONE), {}, ONE),
    "tags' first columns": ("trace,time_s,signal\n" + table(EVENT, TIMES, ALL), {}, VOLTS),
    "own times": (
        "t1,v1,t2,v2,t3,v3,t4,v4\n" + table(*(x for n in range(4) for x in (TIME + n * 3e-10, VOLTS[n]))),
        {},
        VOLTS,
    ),
    "named labels before rows": (
        "event,energy,"
        + ",".join(f"s{n}" for n in range(80))
        + "\n"
        + table([5, 2, 9, 1], "0.001", *VOLTS.T),
        DT,
        VOLTS,
    ),
    "one long row under settings": (
        "Sample Interval,2e-9\nRecord Length,80\n" + table(*ONE[:, None]),
        {},
        ONE,
    ),
    "CoMPASS": (COMPASS, {**IN_COUNTS, "channel": 3}, VOLTS),
    "channels in a column": (
        "channel,time,u\n" + table(["A"] * 80 + ["B"] * 80, TIMES[:160], ALL[:160]),
        {"channel": "B"},
        VOLTS[1],
    ),
    "blank lines": (blocks("\n"), DT, VOLTS),
    "comments": (blocks("# trace {}\n", times=RUNNING.reshape(4, 80)), {}, VOLTS),
    "titles": (blocks("Event {}\n"), DT, VOLTS),
    "repeated names": (blocks("time,volts\n", times=[TIME] * 4), {}, VOLTS),
    "WaveDump": (blocks(wavedump(0), COUNTS), IN_COUNTS, VOLTS),
    "WaveDump's channels": (
        "".join(blocks(wavedump(0), [-counts]) + blocks(wavedump(1), [counts]) for counts in COUNTS),
        {**IN_COUNTS, "channel": 1},
        VOLTS,
    ),
    "segments and their size": ("Segments,4,SegmentSize,80\nTime,Ampl\n" + table(RUNNING, ALL), {}, VOLTS),
    "only their number": ("# Number of segments: 4\n" + table(RUNNING, ALL), {}, VOLTS),
    "in a sentence": ("# 4 traces of 80 samples\n" + table(ALL), DT, VOLTS),
    "FastFrame": (
        beside(['"Record Length",80,"Points"', '"FastFrame Count",4,"Frames"'], table(RUNNING, ALL)),
        {},
        VOLTS,
    ),
    "units beside": (beside(["Vertical Units,mV,", "Source,CH1,"], table(TIME, ONE * 1e3)), {}, ONE),
    "cut by the option": (table(ALL), {**DT, "samples": 80}, VOLTS),
    "settings for each channel": (
        "Record Length,80,\nVertical Units,V,mV\nVertical Scale,0.01,0.02\n,,\nLabel,,\nTIME,CH1,CH2\n"
        + table(TIME, VOLTS[1], ONE * 1e3),
        {"channel": 2},
        ONE,
    ),
    "inputs named above": (
        '"Input","CH 1","CH 3"\n"Delay (ns) =",0.5,-2\n"Time","Voltage (V)","Voltage (V)"\n'
        + table(TIME, VOLTS[1], ONE),
        {"channel": 3},
        ONE,
    ),
    "Yokogawa": (
        '"BlockNumber",1\n"TraceName","CH1","CH2"\n"BlockSize",80,80\n"VUnit","V","V"\n'
        '"SampleRate",5.0E+08,5.0E+08\n'
        '"HResolution",2.0E-09,2.0E-09\n"Date","2020/01/02","2020/01/02"\n"Time","12:00:01","12:00:01"\n\n'
        + table("", VOLTS[1], ONE),
        {"channel": "CH2"},
        ONE,
    ),
    "Siglent": (
        "Record Length,Analog:80\nSample Interval,CH1:2.0E-09\nVertical Units,CH1:V\n"
        "Vertical Scale,CH1:0.01\n"
        "Source,CH1\nSecond,Value\n" + table(TIME, ONE),
        {},
        ONE,
    ),
    "empty ends": (
        "x-axis,1,2\nsecond,Volt,Volt\n-44E-9,,\n-42E-9,,0.1\n" + table(TIME, ONE, VOLTS[1]) + "120E-9,,\n",
        {},
        ONE,
    ),
    "Tektronix scale": ("XINCR 2e-9\nYMULT 1e-5\nYOFF 100\nYZERO 2e-3\n" + table(COUNTS[0] - 100), {}, ONE),
    "our scale": (
        "# dt = 2 ns\n# volts_per_count: 10 uV\n# offset: -0.02\n" + table(COUNTS[0] + 2000),
        {},
        ONE,
    ),
    "a scale that is applied already": ("Y Increment,1e-5\n" + table(TIME, ONE), {}, ONE),
    "Owon": (
        "Voltage per ADC value:,0.2mV\nTime interval :,0.0020uS\nindex,CH1_Voltage(mV)\n"
        + table(range(80), ONE * 1e3),
        {},
        ONE,
    ),
    "Rigol": ("CH1mV,CH2V,t0 =-4.0e-08, tInc = 2.0e-09,\n" + table(ONE * 1e3, VOLTS[1], end=",,\n"), {}, ONE),
    "Instek fast": (INSTEK.format("Fast") + table(COUNTS[1], "", COUNTS[0], end=",\n"), {"channel": 2}, ONE),
    "Instek detail": (INSTEK.format("Detail") + table(TIME, ONE, TIME, VOLTS[1], end=",\n"), {}, ONE),
    "LabVIEW": (labview("No", [table("", ONE, -ONE, separator="\t")], mark=","), {}, ONE),
    "LabVIEW segments": (
        labview("No", [table("", -v, v, separator="\t") for v in VOLTS]),
        {"channel": 2},
        VOLTS,
    ),
    "LabVIEW writes that run on": (labview("One", [table(RUNNING, ALL, -ALL, separator="\t")]), {}, ALL),
    "rounded times": ("Sample Interval,2e-9\n" + table(rounded(TIME + 3e-6, 3), ONE), {}, ONE),
    "rounded times that restart": ("dt=2ns\n" + table(rounded(TIMES + 3e-6, 3), ALL), {}, VOLTS),
    "rounded times alone": (table(rounded(RUNNING + 7.7e-7, 3), ALL), {}, ALL),
    "traces of two channels": (
        "t,ch1_0,ch2_0,ch1_1,ch2_1\n" + table(TIME, *VOLTS),
        {"channel": 2},
        VOLTS[1::2],
    ),
    **{
        wording: (f"{wording}\n" + table(ONE), {}, ONE)
        for wording in (
            *(
                "Sampling Period,2.000E-09,",
                "# fs = 500 MHz",
                "sample_rate_MHz: 500",
                "HORIZ_INTERVAL : 2e-9",
            ),
            *("Sample Rate: 0.5GSa/s", "time per sample [ns];2", "Trigger interval: 1 ms, interval: 2 ns"),
        )
    },
}


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "trace.csv").write_text(text, encoding="utf-8")
        return read_traces(tmp_path / "trace.csv", **options)

    return read_text


def assert_holds(traces, volts):
    assert traces.sample_interval == pytest.approx(STEP, rel=1e-9, abs=0)
    np.testing.assert_allclose(traces.volts, np.atleast_2d(volts), atol=1e-12, strict=True)


@pytest.mark.parametrize(("text", "options", "volts"), READ.values(), ids=READ)
def test_kinds_of_table(read, text, options, volts):
    assert_holds(read(text, **options), volts)


ADVISED = {
    "a stamp and a blank line": ("0.371\n\n" + table(ONE), ONE),
    "a stamp alone": ("95.2\n" + table(ONE), ONE),
    "a stamp above each block": (blocks("\n1{}.5\n\n"), VOLTS),
    "stamps between the traces": (blocks("1{}.5\n"), VOLTS),
    "a stamp in each block": (blocks("\n1{}.5\n"), VOLTS),
    "stamps above the columns": (
        table(*np.c_[[95.1, 95.2, 95.7, 96.0] * 3, np.tile(VOLTS, (3, 1))]),
        np.tile(VOLTS, (3, 1)),
    ),
    "stamps before the rows": (table([9, 4, 7, 5], [0.3, 0.8, 0.1, 0.2], *VOLTS.T), VOLTS),
    "checksums after the rows": (table(*VOLTS.T, [9, 4, 7, 5]), VOLTS),
    "the name of pandas' only column": ("0\n" + "".join(f"{value:.5f}\n" for value in ONE), ONE),
    "blocks while the time runs on": (blocks("\n", times=RUNNING.reshape(4, 80)), VOLTS),
    "a count above the table": ("80\n" + table(TIME, ONE), ONE),
}


@pytest.mark.parametrize(("text", "volts"), ADVISED.values(), ids=ADVISED)
def test_the_first_advice_of_a_refusal_reads_the_file(read, text, volts):
    with pytest.raises(FileFormatError) as refusal:
        read(text, **DT)
    first_advice = re.search(r"give (`[^`]+`(?: and `[^`]+`)*)", str(refusal.value))[1]
    options = {name: ast.literal_eval(value) for name, value in re.findall(r"`(\w+)=(.+?)`", first_advice)}
    assert_holds(read(text, **DT, **options), volts)


REFUSED = {
    "unequal events": ("event,u\n" + table(EVENT[:-9], ALL[:-9]), "71 to 80 samples"),
    "unequal blocks": (blocks("\n", [*VOLTS[:3], ONE[:50]]), "blocks of 80, 80, 80, 50"),
    "missing segments": (
        "Segments,5,SegmentSize,80\n" + table(RUNNING, ALL),
        "claims 5 traces, and it holds 4",
    ),
    "more rows than stated": ("Record Length,70\n" + table(TIME, ONE), "traces of 70 samples, but 80"),
    "two intervals": ("Sample Interval,5.0e-9\n" + table(TIME, ONE), "but its times are 2e-09 s apart"),
    "times in an unnamed unit": ("Sample Interval,2e-9\n" + table(TIME * 1e3, ONE), "2e-06 s apart"),
    "many channels or traces": (
        "t," + ",".join(f"ch{n}" for n in range(12)) + "\n" + table(TIME, *np.tile(VOLTS, (3, 1))),
        "12 columns of signal",
    ),
    "too coarse": (table(rounded(TIME + 3e-6, 3), ONE), "too coarsely.*`sample_interval`"),
    "a bare 2": ("dt: 2\n" + table(ONE), "does not state its sample interval"),
    "grouped digits": ("Sample rate,500,000,000\n" + table(ONE), "does not state its sample interval"),
    "counts per division": ("dt=2ns\nVertical Scale,0.005\n" + table(COUNTS[0]), "`volts_per_count`"),
    "counts by name": ("time,ADC counts\n" + table(TIME, COUNTS[0]), "`volts_per_count`"),
    "a wild position": (table(*VOLTS.T[:40], [7, 8, 9, 7], *VOLTS.T[40:]), "value 41 of every trace"),
    "a hole in the middle": (table(TIME, [*ONE[:40], "", *ONE[41:]]), "line 41"),
    "binary after a header": ("my own format, version 7\n" * 9 + "\x01\x02\x00a" * 99, "`header_bytes`"),
}


@pytest.mark.parametrize(("text", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_contradicts_itself_is_refused(read, text, cause):
    with pytest.raises(FileFormatError, match=cause):
        read(text)


@pytest.mark.parametrize(("high", "low"), [("∞", "-∞"), ("Infinity", "-Infinity"), ("9.9E+37", "-9.9E+37")])
def test_over_range_marks_are_clipping(read, high, low):
    top, bottom = np.sort(ONE)[[-4, 3]]
    traces = read(table(TIME, [high if v > top else low if v < bottom else v for v in ONE]))
    assert_holds(traces, ONE.clip(bottom, top))
    assert traces.clip_levels == pytest.approx((bottom, top))


def test_one_clipped_file_among_others_stays_clipped(tmp_path):
    (tmp_path / "1.csv").write_text(table(TIME, ONE))
    (tmp_path / "2.csv").write_text(table(TIME, ["inf", *ONE[1:]]))
    assert read_traces(tmp_path).clip_levels == pytest.approx((-np.inf, ONE[1:].max()))


def test_options_name_any_column(read):
    text = "1 2 3\nmode level unit when\n" + table("x", ONE * 1e3, "mV", TIME * 1e9, separator=" ")
    options = {"skip_rows": 2, "columns": "level", "time_column": 0, "volts_per_count": 1e-3}
    assert_holds(read(text, **DT, **options), ONE)
    assert_holds(read(table(ONE, RUNNING[:80] * 7, TIME), columns=1, time_column=3), ONE)
    with pytest.raises(FileFormatError, match="no column 5: its columns are numbered from 1 to 2"):
        read(table(TIME, ONE), columns=5)


def test_an_interval_by_option_does_not_hide_a_missing_row(read):
    with pytest.warns(AnalysisWarning, match="a row is missing"):
        read(table(np.delete(TIME, 30), np.delete(ONE, 30)), **DT)


def test_channels_of_one_file_have_the_same_start_times(read):
    leaps = TIMES + np.repeat([0, 1e-4, 3e-4, 7e-4], 80)
    for text, options, channels, first in (
        ("time,CH1,CH2\n" + table(leaps, ALL, -ALL), {}, (1, 2), [-40_000, 99_960_000]),
        (COMPASS, IN_COUNTS, (0, 3), [10**9, 2 * 10**9]),
    ):
        one, other = (read(text, channel=channel, **options) for channel in channels)
        np.testing.assert_array_equal(one.volts, -other.volts)
        assert one.start_times_ps[:2].tolist() == other.start_times_ps[:2].tolist() == first
