import importlib
import subprocess
import sys

import pytest

PUBLIC = {
    "bluesky_tes": """
        Traces Template Calibration Tags LiveWindows FlashTable Flag calibrate analyze drift_warnings
        AnalysisWarning CalibrationError FileFormatError
        g2 G2 G2Accumulator g3 G3 cross_correlation pulsed_statistics PulsedStatistics
        separation_statistics Separations heralded_statistics joint_statistics JointStatistics
        read_traces stream_traces stream_tags read_template
        save_tags load_tags save_calibration load_calibration
        attach open_catalog import_files reanalyze write_report
        run_calibration run_g2 run_separations run_tags run_traces
        run_points run_pulsed run_cross_correlation run_joint run_heralded
    """,
    "bluesky_tes.devices": """
        Digitizer PhotonCounter Attenuator PulseGenerator Setting DeviceError
        AreaDetectorDigitizer LeCroyDigitizer DG645 EpicsDG645 PositionerAttenuator ScpiAttenuator
    """,
    "bluesky_tes.plans": """
        acquire_cw acquire_pulsed calibrate_detector calibrate_flashes scan_delay set_rate with_light
    """,
    "bluesky_tes.callbacks": "Analyzer LiveView Snapshot",
    "bluesky_tes.sim": """
        Bench Detector Recording Light CoherentLight Flashes SingleEmitter ThermalLight
        ElectrothermalDetector ClickDetector Mixture Sample
        simulated_devices serve_ioc serve_sockets
    """,
}


@pytest.mark.parametrize(("package", "names"), PUBLIC.items(), ids=list(PUBLIC))
def test_the_public_names_are_these_and_are_documented(package, names):
    module = importlib.import_module(package)
    assert set(module.__all__) == set(names.split())
    assert [name for name in names.split() if not getattr(module, name).__doc__] == []


def test_importing_and_help_load_nothing_heavy():
    program = """
import contextlib, sys
from bluesky_tes.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
sys.exit(" ".join({"bluesky", "matplotlib", "numba", "ophyd", "scipy", "tiled"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert "analyze" in result.stdout
