"""The demo command: the paper's three experiments on the simulated bench."""

import argparse
from pathlib import Path
from typing import Any

from .arguments import Subparsers

PAIR_TRACES = 1000  # At each delay.
CW_TRACES = 20_000
CW_ATTENUATION = 16.0  # dB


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
    print("The paper's three experiments, on a simulated detector", flush=True)

    from bluesky import RunEngine

    from ..catalog.attach import attach
    from ..catalog.offline import reanalyze
    from ..plans import acquire_cw, calibrate_detector, scan_delay
    from ..report.document import write_report
    from ..sim import simulated_devices

    tes, attenuator, pulser = simulated_devices()
    run_engine = RunEngine({"bench": "simulated"})
    catalog, _ = attach(run_engine, arguments.out / "catalog", tes)
    runs = []
    for plan, summarise in (
        (calibrate_detector(tes, attenuator, pulser), _summarise_calibration),
        (scan_delay(tes, attenuator, pulser, traces=PAIR_TRACES), _summarise_pairs),
        (acquire_cw(tes, attenuator, traces=CW_TRACES, attenuation=CW_ATTENUATION), _summarise_cw),
    ):
        (uid,) = run_engine(plan)
        analyses = [catalog[uid]]
        if runs:
            analyses.append(reanalyze(catalog, analyses[0], method="paper"))
        summarise(*analyses)
        runs += analyses
    report = arguments.out / "report.html"
    write_report(runs, report, title="The paper's three experiments, on a simulated detector")
    print(f"\nCatalog: {arguments.out / 'catalog'}\nReport:  {report}")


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

    _row("\n2. Pulse pairs: separation error", "weighted fit", "paper's method")
    for points in zip(*map(run_separations, runs), strict=True):
        errors = (f"{point.bias * 1e9:+.1f} ± {point.spread * 1e9:.1f} ns" for point in points)
        _row(f"   {points[0].delay * 1e9:.0f} ns apart", *errors)


def _summarise_cw(*runs: Any) -> None:
    from ..catalog.reading import run_g2

    curves = [run_g2(run) for run in runs]
    _row("\n3. Continuous laser (g2 = 1)", "weighted fit", "paper's method")
    _row("   photons a second", *(f"{run.stop['analysis']['tes']['rate']:,.0f}" for run in runs))
    _row("   g2 in the first bin", *(f"{curve.g2[0]:.2f} ± {curve.error[0]:.2f}" for curve in curves))
    _row("   g2 beyond 150 ns", *(f"{curve.g2[curve.lag > 150e-9].mean():.2f}" for curve in curves))


def _row(name: str, *cells: str) -> None:
    print(name, " " * (32 - len(name.lstrip("\n"))), *(f"{cell:>17}" for cell in cells), flush=True)
