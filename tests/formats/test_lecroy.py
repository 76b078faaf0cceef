import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from lecroyutils.data import LecroyScopeData

from bluesky_tes import FileFormatError, read_traces
from bluesky_tes.formats.lecroy import parse_descriptor, parse_waveform

COUNTS = np.arange(-30, 30, dtype=np.int16).reshape(3, 20) * 100
tables = arrays(st.sampled_from(["i1", "i2"]), st.tuples(st.integers(1, 4), st.integers(8, 30)))


@given(counts=tables, order=st.sampled_from("<>"), offset=st.sampled_from([0, -0.25, 1.5]))
def test_file_wire_and_reference_reader_agree(pack_trc, tmp_path, counts, order, offset):
    data = pack_trc(counts, order, offset=offset)
    (tmp_path / "a.trc").write_bytes(data)
    for traces in read_traces(tmp_path / "a.trc"), parse_waveform(b"C2:WF ALL," + data + b"\n"):
        np.testing.assert_array_equal(traces.volts, counts * 2.0**-14 - offset)
        assert traces.counts.dtype == counts.dtype
        assert traces.sample_interval == 2e-9
        assert traces.start_times_ps.tolist() == [10**9 * k - 10**6 for k in range(len(counts))]


@pytest.mark.parametrize("order", "<>")
def test_lecroyutils_reads_the_same(pack_trc, order):
    data = pack_trc(COUNTS, order, offset=0.125)
    np.testing.assert_allclose(parse_waveform(data).volts, LecroyScopeData(data).y.T, rtol=1e-6)


@given(data=st.data())
def test_every_truncation_is_refused(pack_trc, tmp_path, data):
    whole = pack_trc(COUNTS)
    (tmp_path / "cut.trc").write_bytes(whole[: data.draw(st.integers(0, len(whole) - 1))])
    with pytest.raises(FileFormatError, match=r"cut\.trc: .*(truncated|no samples|empty|no WAVEDESC)"):
        read_traces(tmp_path / "cut.trc")


@given(changes=st.dictionaries(st.integers(43, 330), st.integers(0, 255), min_size=1, max_size=6))
def test_a_damaged_header_gives_finite_traces_or_a_named_error(pack_trc, tmp_path, changes):
    data = bytearray(pack_trc(COUNTS))
    for position, byte in changes.items():
        data[position] = byte
    (tmp_path / "a.trc").write_bytes(data)
    try:
        traces = read_traces(tmp_path / "a.trc")
    except FileFormatError:
        return
    assert np.isfinite(traces.volts).all()
    assert traces.counts.size <= COUNTS.size


def test_a_sequence_stopped_early_gives_its_complete_segments(pack_trc):
    traces = parse_waveform(pack_trc(COUNTS, patches=[(128, "i", 44)]))
    np.testing.assert_array_equal(traces.counts, COUNTS[:2])
    assert len(traces.start_times_ps) == 2


@pytest.mark.parametrize(
    ("patch", "cause"),
    [((60, "i", 2**31 - 2), "claims 2,147,483,646 bytes"), ((244, "3s", b"Hz"), "not a trace in time")],
)
def test_refusals_name_the_cause(pack_trc, patch, cause):
    with pytest.raises(ValueError, match=cause):
        parse_waveform(pack_trc(COUNTS, patches=[patch]))


def test_successive_waveforms_share_one_clock(pack_trc, tmp_path):
    first, second = pack_trc(COUNTS, second=1.5), pack_trc(COUNTS, second=3.75)
    (tmp_path / "1.trc").write_bytes(first)
    (tmp_path / "2.trc").write_bytes(second)
    starts = read_traces(tmp_path).start_times_ps
    assert (starts[3:] - starts[:3]).tolist() == [2_250_000_000_000] * 3
    zero = parse_descriptor(first, len(first)).first_trigger_ps
    np.testing.assert_array_equal(parse_waveform(second, zero).start_times_ps, starts[3:])


def test_files_without_a_date_have_no_common_clock(pack_trc, tmp_path):
    for name in "1.trc", "2.trc":
        (tmp_path / name).write_bytes(pack_trc(COUNTS, patches=[(308, "h", 0)]))
    assert read_traces(tmp_path).start_times_ps is None
