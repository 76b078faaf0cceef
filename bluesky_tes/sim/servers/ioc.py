"""The simulated bench as an EPICS IOC."""

import asyncio
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from ipaddress import IPv4Address
from threading import Thread
from typing import Any

from ..bench import Bench


@dataclass(frozen=True)
class Ioc:
    """A running IOC.

    Attributes
    ----------
    prefix
        The start of every PV name.
    address
        What clients need in ``EPICS_CA_ADDR_LIST``.
    """

    prefix: str
    address: str


@contextmanager
def serve_ioc(
    bench: Bench, prefix: str = "TES:", *, interface: str = "127.0.0.1", port: int = 5064
) -> Iterator[Ioc]:
    """Serve a bench over Channel Access, from a thread.

    Parameters
    ----------
    bench
        The bench to serve.
    prefix
        What comes before ``cam1:``, ``image1:``, ``DG645:``, ``wheel`` and ``shutter`` in PV names.
    interface
        The IPv4 address to listen on. On any but loopback, anyone on the network can change the settings.
    port
        The port that clients search on; 0 picks a free one.

    Yields
    ------
    Ioc
        Its ``prefix``, and the ``address`` for ``EPICS_CA_ADDR_LIST``.

    Raises
    ------
    ImportError
        If caproto is not installed.
    OSError
        If the port is in use, or the interface does not exist.
    """
    if find_spec("caproto") is None:
        raise ImportError("the simulated IOC needs caproto: pip install 'bluesky-tes[epics]'")
    from .channel_access import bench_records

    with serve_records(lambda: bench_records(bench, prefix), interface, port) as address:
        yield Ioc(prefix, address)


@contextmanager
def serve_records(make_groups: Callable[[], list[Any]], interface: str, port: int) -> Iterator[str]:
    """Serve groups of records, each with a ``pvdb`` and an async ``start``. Yield the IOC's address."""
    from .channel_access import serve

    port = _free_port(interface, port)
    started: Future[asyncio.Task[Any]] = Future()
    thread = Thread(target=asyncio.run, args=(serve(make_groups, interface, port, started),), daemon=True)
    thread.start()
    server = started.result()
    try:
        yield f"{interface}:{port}"
    finally:
        server.get_loop().call_soon_threadsafe(server.cancel)
        thread.join()


def _free_port(interface: str, port: int) -> int:
    """Refuse a port in use: caproto would share it, and only one of the two IOCs would hear searches."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((str(IPv4Address(interface)), port))
        except (OSError, ValueError) as error:
            raise OSError(f"cannot serve on {interface}:{port}: {error}") from error
        return probe.getsockname()[1]
