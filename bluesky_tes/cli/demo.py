"""The demo command: four experiments on the simulated bench."""

import argparse
import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .arguments import Subparsers

TITLE = "Four experiments on a simulated detector"
# Traces of 8 µs at 250 MS/s, with enough bits for flashes of a dozen photons.
DIGITIZER: dict[str, Any] = {"sample_interval": 4e-9, "samples": 2000, "bits": 14}
BATCH = 300
CALIBRATION_TRACES = 1200
PAIR_TRACES = 300  # At each delay.
CW_TRACES = 1200
FLASH_TRACES = 900  # At each step of the calibration for flashes; the measurement has twice as many.
# In dB. At 20 dB, the bench gives 1e5 photons a second, or one photon in each of its two flashes.
PAIR_ATTENUATION, CW_ATTENUATION, FLASH_ATTENUATION = 22.0, 15.5, 19.0
FLASH_STEPS = (23.0, 17.0)
BIN_WIDTH = 50e-9  # Seconds, for g2: about the resolution of the fit on this detector.


def add_commands(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser("demo", help="run four experiments on a simulated bench")
    parser.add_argument(
        "--out",
        type=Path,
        default="tes-demo",
        metavar="DIR",
        help="for catalog/ and report.html (default: tes-demo)",
    )
    parser.set_defaults(run=run_demo)


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Save seconds: Python would search the million objects of our libraries for garbage again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # It would also search them several times on exit.
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@_rare_garbage_collection()
def run_demo(arguments: argparse.Namespace) -> None:
    print(f"{TITLE}.", flush=True)

    from ..analysis.numba_start import progress
    from ..catalog.opening import open_catalog
    from ..report.document import write_report

    progress.always = True  # The first demo compiles for most of a minute, and a log should show why.
    folder, report = arguments.out / "catalog", arguments.out / "report.html"
    catalog = open_catalog(folder)
    with catalog.context:
        write_report(_experiments(catalog), report, title=TITLE)
    print(f"\nCatalog: {folder}\nReport:  {report}")


def _experiments(catalog: Any) -> list[Any]:
    """Run and summarise each experiment. Return all runs, with the paper's analyses of the same traces."""
    from bluesky import RunEngine, RunEngineInterrupted

    from .. import plans, sim
    from ..catalog.attach import attach
    from ..catalog.reanalysis import reanalyze

    bench = sim.Bench(sim.ElectrothermalDetector(**DIGITIZER))
    devices = tes, attenuator, _ = sim.simulated_devices(bench, traces_per_batch=BATCH)
    run_engine: Any = RunEngine({"bench": "simulated"})
    attach(run_engine, catalog, tes, bin_width=BIN_WIDTH)

    def run(plan: Any) -> Any:
        """Run a plan. Ctrl-C would pause it, but a command has no prompt to resume from, so it ends."""
        try:
            (uid,) = run_engine(plan)
        except RunEngineInterrupted:
            run_engine.log.setLevel("CRITICAL")  # It would log the abort with a traceback.
            run_engine.abort()
            raise KeyboardInterrupt from None
        if run_engine.deferred_pause_requested:  # Ctrl-C came after the plan's last checkpoint.
            raise KeyboardInterrupt
        return catalog[uid]

    calibration = run(plans.calibrate_detector(*devices, dark=BATCH, light=CALIBRATION_TRACES, flashes=BATCH))
    _summarise_calibration(calibration)
    pairs = run(plans.scan_delay(*devices, traces=PAIR_TRACES, attenuation=PAIR_ATTENUATION))
    paper_pairs = reanalyze(catalog, pairs, method="paper")
    _summarise_pairs(pairs, paper_pairs)
    cw = run(plans.acquire_cw(tes, attenuator, traces=CW_TRACES, attenuation=CW_ATTENUATION))
    paper_cw = reanalyze(catalog, cw, method="paper")
    _summarise_cw(cw, paper_cw)
    clusters = run(
        plans.calibrate_flashes(*devices, attenuations=FLASH_STEPS, traces=FLASH_TRACES, dark=BATCH)
    )
    flashes = run(plans.acquire_pulsed(*devices, traces=2 * FLASH_TRACES, attenuation=FLASH_ATTENUATION))
    _summarise_flashes(flashes)
    return [calibration, pairs, paper_pairs, cw, paper_cw, clusters, flashes]


def _summarise_calibration(run: Any) -> None:
    from ..catalog.reading import run_calibration

    template = run_calibration(run).template
    print(
        f"\n1. Calibration: one photon is {template.height * 1e3:.1f} mV high, rises in "
        f"{template.rise_time * 1e9:.0f} ns and decays in {template.decay_time * 1e9:.0f} ns\n",
        flush=True,
    )


def _summarise_pairs(*runs: Any) -> None:
    from ..catalog.layout import read_table

    _row("2. Pulse pairs: timing error", "weighted fit", "paper's method")
    _row("   in ns", *["mean  std. dev."] * len(runs))
    for points in zip(*(read_table(run, "tes", "separations").itertuples() for run in runs), strict=True):
        errors = (f"{point.bias_s * 1e9:+.1f} {point.spread_s * 1e9:10.1f}" for point in points)
        _row(f"   {points[0].delay_s * 1e9:.0f} ns apart", *errors)


def _summarise_cw(*runs: Any) -> None:
    from ..catalog.reading import run_g2

    curves = [run_g2(run) for run in runs]
    print()
    _row("3. Continuous laser (g2 = 1)", "weighted fit", "paper's method")
    _row("   photons a second", *(f"{run.stop['analysis']['tes']['rate']:,.0f}" for run in runs))
    _row("   g2 in the first bin", *(f"{curve.g2[0]:.2f} ± {curve.error[0]:.2f}" for curve in curves))
    _row("   g2 beyond 150 ns", *(f"{curve.g2[curve.lag > 150e-9].mean():.2f}" for curve in curves))


def _summarise_flashes(run: Any) -> None:
    from scipy.stats import poisson

    from ..catalog.reading import run_pulsed

    flashes = run_pulsed(run)
    print()
    _row("4. Pulsed laser (Poisson)", "measured", "Poisson")
    _row("   mean photons in a flash", f"{flashes.mean:.3f} ± {flashes.mean_error:.3f}")
    _row("   Fano factor", f"{flashes.fano:.3f} ± {flashes.fano_error:.3f}", "1")
    _row("   g2(0)", f"{flashes.g2:.3f} ± {flashes.g2_error:.3f}", "1")
    for n, (share, error) in enumerate(
        zip(flashes.distribution[:6], flashes.distribution_error, strict=False)
    ):
        _row(f"   P({n})", f"{share:.3f} ± {error:.3f}", f"{poisson.pmf(n, flashes.mean):.3f}")


def _row(name: str, *cells: str) -> None:
    print(f"{name:29}", *(f"{cell:>20}" for cell in cells), flush=True)
