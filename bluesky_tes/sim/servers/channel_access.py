"""The Channel Access server behind the simulated IOC."""

import asyncio
import os
import socket
from collections.abc import Callable
from concurrent.futures import Future
from ipaddress import IPv4Address
from typing import Any

from caproto.asyncio.server import Context

from ..bench import Bench
from .area_detector import AreaDetector
from .delaygen import Delaygen
from .dg645 import SimulatedDG645
from .filter_wheel import FilterWheel


class Server(Context):
    """Caproto's server, without a delay on small replies and without beacons on loopback."""

    async def server_accept_loop(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or small replies can wait 40 ms.
        await super().server_accept_loop(sock)

    async def broadcast_beacon_loop(self) -> None:
        # With no repeater on this computer, each beacon to loopback would log an error.
        if not IPv4Address(self.interfaces[0]).is_loopback:
            await super().broadcast_beacon_loop()


async def serve(
    make_groups: Callable[[], list[Any]], interface: str, port: int, started: Future[asyncio.Task[Any]]
) -> None:
    """Serve until cancelled. `started` gets the task to cancel, or the reason why serving failed."""
    try:
        await _run(make_groups(), interface, port, started)
    except Exception as error:
        if started.done():
            raise
        started.set_exception(error)


def bench_records(bench: Bench, prefix: str) -> list[Any]:
    """Return the records of a digitizer, a filter wheel with its shutter, and a DG645."""
    dg645 = SimulatedDG645(bench)
    return [
        AreaDetector(prefix, bench, dg645.is_triggering),
        FilterWheel(prefix, bench),
        Delaygen(f"{prefix}DG645:", dg645),
    ]


async def _run(groups: list[Any], interface: str, port: int, started: Future[asyncio.Task[Any]]) -> None:
    if IPv4Address(interface).is_loopback:
        os.environ.update(EPICS_CAS_BEACON_ADDR_LIST=interface, EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO")
    server = Server({name: pv for group in groups for name, pv in group.pvdb.items()}, [interface])
    server.ca_server_port = port
    task = asyncio.current_task()
    assert task is not None

    async def announce(_: Any) -> None:
        for group in groups:
            await group.start()
        started.set_result(task)

    try:
        await server.run(startup_hook=announce)
    finally:
        for circuit in server.circuits:  # Caproto would leave its clients connected to nothing.
            circuit.client.writer.transport.abort()
