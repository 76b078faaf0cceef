"""The Channel Access server behind the simulated IOC."""

import asyncio
import os
import socket
from concurrent.futures import Future
from ipaddress import IPv4Address
from typing import Any

from caproto.asyncio.server import Context

from ..bench import Bench
from .area_detector import AreaDetector
from .dg645 import SimulatedDG645
from .records import Edge, FilterWheel, Panel


class Server(Context):
    """Caproto's server, made prompt, and quiet on loopback."""

    async def server_accept_loop(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or small replies can wait 40 ms.
        await super().server_accept_loop(sock)

    async def broadcast_beacon_loop(self) -> None:
        # With no repeater on this computer, each beacon to loopback would log an error.
        if not IPv4Address(self.interfaces[0]).is_loopback:
            await super().broadcast_beacon_loop()


async def serve(
    bench: Bench, prefix: str, interface: str, port: int, started: Future[asyncio.Task[Any]]
) -> None:
    """Serve until cancelled. `started` gets the task to cancel, or the reason why serving failed."""
    try:
        await _run(_groups(bench, prefix), interface, port, started)
    except Exception as error:
        if started.done():
            raise
        started.set_exception(error)


def _groups(bench: Bench, prefix: str) -> list[Any]:
    dg645 = SimulatedDG645(bench)
    return [
        AreaDetector(prefix, bench, dg645.is_triggering),
        FilterWheel(prefix, bench),
        Panel(f"{prefix}DG645:", dg645),
        *(Edge(f"{prefix}DG645:", edge, dg645) for edge in "ABCDEFGH"),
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
