import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import ptufile
import pytest

from bluesky_tes import Tags, analyze
from bluesky_tes.formats.tag_files import save_tags
from bluesky_tes.sim import CoherentLight, Detector

TRACE_PS = 10**7


@pytest.fixture(scope="module")
def tags(calibration):
    found = analyze(Detector().record(CoherentLight(3e5), 6).traces, calibration)
    assert len(found) > 6
    return replace(found, time=found.time.clip(0, 9.99e-6))


def round_trip(folder, *batches):
    save_tags(batches, folder / "tags.ptu")
    with ptufile.PtuFile(folder / "tags.ptu") as ptu:
        return ptu.tags, ptu.decode_records()


def photon_times(records):
    return records["time"][records["channel"] == 0].astype(np.int64)


def picoseconds(seconds):
    return np.rint(seconds * 1e12).astype(np.int64)


def test_traces_without_start_times_lie_end_to_end(tmp_path, tags):
    header, records = round_trip(tmp_path, tags, tags)
    whole = Tags.concatenate([tags, tags])
    assert (header["Measurement_Mode"], header["MeasDesc_GlobalResolution"]) == (2, 1e-12)
    assert header["TTResult_NumberOfRecords"] == len(records)
    assert header["BlueskyTES_Calibration"] == tags.calibration.id
    assert np.array_equal(photon_times(records), whole.trace * TRACE_PS + picoseconds(whole.time))


def test_start_times_are_kept_to_the_picosecond_across_minutes_of_silence(tmp_path, tags):
    starts = np.cumsum([0, TRACE_PS, 2**25, 2**25 * 127, 10**15 + 1, 123_456_789])
    _, records = round_trip(tmp_path, replace(tags, start_times_ps=10**18 + starts))
    assert np.array_equal(photon_times(records), starts[tags.trace] + picoseconds(tags.time))


def test_markers_give_the_live_windows_and_traces(tmp_path, tags):
    _, records = round_trip(tmp_path, tags)
    for marker, edge in ((1, tags.live.start), (2, tags.live.stop)):
        times = records["time"][records["marker"] == marker]
        assert np.array_equal(times, tags.live.trace * TRACE_PS + picoseconds(edge))
    assert np.array_equal(records["time"][records["marker"] == 4], np.arange(6) * TRACE_PS)


def test_a_tail_from_before_its_trace_is_left_out(tmp_path, tags):
    _, records = round_trip(tmp_path, replace(tags, time=np.concatenate([[-1e-7], tags.time[1:]])))
    assert np.array_equal(photon_times(records), (tags.trace * TRACE_PS + picoseconds(tags.time))[1:])


def test_a_clock_that_goes_back_is_refused(tmp_path, tags):
    timed = replace(tags, start_times_ps=np.arange(6) * 10**8)
    with pytest.raises(ValueError, match="out of order"):
        round_trip(tmp_path, timed, timed)
    assert not list(tmp_path.iterdir())


PHCONVERT = """
from phconvert.loader import loadfile_ptu

photons = loadfile_ptu("tags.ptu")[0]["photon_data"]
print(photons["timestamps_specs"]["timestamps_unit"], *photons["timestamps"][photons["detectors"] == 0])
"""


def test_phconvert_reads_the_same_photons(tmp_path, tags):
    starts = np.cumsum([0, TRACE_PS, 2**25, 2**25 * 127, 10**13 + 1, 123_456_789])
    save_tags([replace(tags, start_times_ps=starts)], tmp_path / "tags.ptu")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # Or phconvert compiles all its readers.
    output = subprocess.check_output([sys.executable, "-c", PHCONVERT], cwd=tmp_path, env=environment)
    tick, *times = output.split()
    assert float(tick) == 1e-12
    assert np.array_equal(list(map(int, times)), starts[tags.trace] + picoseconds(tags.time))
