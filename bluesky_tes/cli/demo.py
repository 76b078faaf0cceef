"""The demo command: the paper's three experiments on the simulated bench."""

import argparse
from pathlib import Path
from typing import Any

from .arguments import Subparsers

TITLE = "The paper's three experiments, on a simulated detector"
BATCH = 500
CALIBRATION_TRACES = 2000
PAIR_TRACES = 500  # At each delay.
CW_TRACES = 3500
PAIR_ATTENUATION, CW_ATTENUATION = 22.0, 15.0  # dB: 0.6 photons a flash, and 3e5 a second.


def add_commands(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser("demo", help="run the paper's three experiments on a simulated bench")
    parser.add_argument(
        "--out",
        type=Path,
        default="tes-demo",
        metavar="DIR",
        help="for catalog/ and report.html (default: tes-demo)",
    )
    parser.set_defaults(run=run_demo)


def run_demo(arguments: argparse.Namespace) -> None:
    print(f"{TITLE}.\nThe first run also compiles the fit, which may take a minute.", flush=True)

    from ..catalog.opening import open_catalog
    from ..report.document import write_report

    folder, report = arguments.out / "catalog", arguments.out / "report.html"
    catalog = open_catalog(folder)
    with catalog.context:
        write_report(_experiments(catalog), report, title=TITLE)
    print(f"\nCatalog: {folder}\nReport:  {report}")


def _experiments(catalog: Any) -> list[Any]:
    """Run and summarise each experiment. Return its run, and the paper's analysis of the same traces."""
    from bluesky import RunEngine, RunEngineInterrupted

    from ..catalog.attach import attach
    from ..catalog.reanalysis import reanalyze
    from ..plans import acquire_cw, calibrate_detector, scan_delay
    from ..sim import simulated_devices

    tes, attenuator, pulser = simulated_devices(traces_per_batch=BATCH)
    run_engine: Any = RunEngine({"bench": "simulated"})
    attach(run_engine, catalog, tes)

    def run(plan: Any) -> Any:
        """Treat Ctrl-C, which asks a plan to pause, as an end: a command has no prompt to resume from."""
        try:
            (uid,) = run_engine(plan)
        except RunEngineInterrupted:
            run_engine.log.setLevel("CRITICAL")  # It would log the abort with a traceback.
            run_engine.abort()
            raise KeyboardInterrupt from None
        if run_engine.deferred_pause_requested:  # It came after the plan's last checkpoint.
            raise KeyboardInterrupt
        return catalog[uid]

    calibration = run(calibrate_detector(tes, attenuator, pulser, light=CALIBRATION_TRACES))
    _summarise_calibration(calibration)
    pairs = run(scan_delay(tes, attenuator, pulser, traces=PAIR_TRACES, attenuation=PAIR_ATTENUATION))
    paper_pairs = reanalyze(catalog, pairs, method="paper")
    _summarise_pairs(pairs, paper_pairs)
    cw = run(acquire_cw(tes, attenuator, traces=CW_TRACES, attenuation=CW_ATTENUATION))
    paper_cw = reanalyze(catalog, cw, method="paper")
    _summarise_cw(cw, paper_cw)
    return [calibration, pairs, paper_pairs, cw, paper_cw]


def _summarise_calibration(run: Any) -> None:
    from ..catalog.reading import run_calibration

    template = run_calibration(run).template
    print(
        f"\n1. Calibration: one photon is {template.height * 1e3:.1f} mV high, rises in "
        f"{template.rise_time * 1e9:.0f} ns and decays in {template.decay_time * 1e9:.0f} ns",
        flush=True,
    )


def _summarise_pairs(*runs: Any) -> None:
    from ..catalog.reading import run_separations

    print()
    _row("2. Pulse pairs: error in ns", "weighted fit", "paper's method")
    for points in zip(*map(run_separations, runs), strict=True):
        errors = (f"{p.bias * 1e9:+.1f} ± {p.spread * 1e9:.1f} ({p.core_spread * 1e9:.1f})" for p in points)
        _row(f"   {points[0].delay * 1e9:.0f} ns apart", *errors)
    print("   mean ± standard deviation (that of the core, without slowly rising pulses)")


def _summarise_cw(*runs: Any) -> None:
    from ..catalog.reading import run_g2

    curves = [run_g2(run) for run in runs]
    print()
    _row("3. Continuous laser (g2 = 1)", "weighted fit", "paper's method")
    _row("   photons a second", *(f"{run.stop['analysis']['tes']['rate']:,.0f}" for run in runs))
    _row("   g2 in the first bin", *(f"{curve.g2[0]:.2f} ± {curve.error[0]:.2f}" for curve in curves))
    _row("   g2 beyond 150 ns", *(f"{curve.g2[curve.lag > 150e-9].mean():.2f}" for curve in curves))


def _row(name: str, *cells: str) -> None:
    print(f"{name:29}", *(f"{cell:>20}" for cell in cells), flush=True)
