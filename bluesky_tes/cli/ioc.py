"""The command that serves the simulated bench to real drivers."""

import argparse
import time

from .arguments import Subparsers

IOC_DEFAULTS = {"interface": "127.0.0.1", "port": 5064}
SOCKET_PORTS = (1861, 5025, 5026)


def add_commands(subparsers: Subparsers) -> None:
    summary = "serve the simulated bench as an EPICS IOC, until Ctrl-C"
    parser = subparsers.add_parser("ioc", help=summary, description=summary)
    parser.add_argument("--prefix", default="TES:", help="the start of every PV name (default: %(default)s)")
    parser.add_argument("--interface", metavar="IP", help="where to listen (default: %(default)s)")
    parser.add_argument("--port", type=_port, help="0 picks a free one (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the light and noise (default: %(default)s)")
    parser.add_argument(
        "--sockets",
        action="store_true",
        help="instead, be a LeCroy, a DG645 and an attenuator on loopback ports {}, {} and {}".format(
            *SOCKET_PORTS
        ),
    )
    parser.set_defaults(run=_serve, **IOC_DEFAULTS)


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 1 << 16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def _serve(arguments: argparse.Namespace) -> None:
    from .. import sim

    if arguments.seed < 0:
        raise ValueError(f"the seed must not be negative, not {arguments.seed}")
    if arguments.sockets and {"interface": arguments.interface, "port": arguments.port} != IOC_DEFAULTS:
        raise ValueError("--interface and --port are for the IOC; --sockets serves only on loopback")
    bench = sim.Bench(seed=arguments.seed)
    if arguments.sockets:
        with sim.serve_sockets(bench, SOCKET_PORTS) as at:
            _wait(f"LeCroy at {at.lecroy}\nDG645 at {at.dg645}\nattenuator at {at.attenuator}")
    else:
        with sim.serve_ioc(
            bench, arguments.prefix, interface=arguments.interface, port=arguments.port
        ) as ioc:
            _wait(
                f"Serving {ioc.prefix}{{cam1:,image1:,DG645:,wheel,shutter}}. Clients need\n"
                f"export EPICS_CA_ADDR_LIST={ioc.address} EPICS_CA_AUTO_ADDR_LIST=NO"
            )


def _wait(announcement: str) -> None:
    """Return at Ctrl-C, which is the usual way to end a server, and no failure."""
    try:
        print(announcement, flush=True)
        while True:
            time.sleep(3600)
    except KeyboardInterrupt:
        return
