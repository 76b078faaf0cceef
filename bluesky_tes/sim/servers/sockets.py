"""The simulated instruments on TCP ports of this computer."""

import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from socketserver import StreamRequestHandler, ThreadingTCPServer
from threading import Lock, Thread

from ..bench import Bench
from .attenuator import SimulatedScpiAttenuator
from .dg645 import SimulatedDG645
from .instrument import Instrument
from .lecroy import SimulatedLeCroy

VICP_HEADER = struct.Struct(">BBBxI")  # Flags, version, sequence number, length.
VICP_DATA, VICP_END = 0x80, 0x01
VICP_BLOCK = 1 << 20


class LineHandler(StreamRequestHandler):
    """Messages that end with a newline."""

    server: "InstrumentServer"
    disable_nagle_algorithm = True
    address_form = "TCPIP::{}::{}::SOCKET"

    def handle(self) -> None:
        with suppress(ConnectionError):
            self.converse()

    def converse(self) -> None:
        for line in self.rfile:
            self.send(self.server.respond(line))

    def send(self, data: bytes) -> None:
        self.connection.sendall(data)


class VicpHandler(LineHandler):
    """LeCroy's messages: blocks with a header each, the last of them marked."""

    address_form = "VICP::{},{}::INSTR"
    stray_blocks = (b"", b"\n")  # Real scopes sometimes send such an end block before the reply.

    def converse(self) -> None:
        message = b""
        while len(header := self.rfile.read(VICP_HEADER.size)) == VICP_HEADER.size:
            flags, _, sequence, length = VICP_HEADER.unpack(header)
            message += self.rfile.read(length)
            if flags & VICP_END:
                self._send_blocks(self.server.respond(message), sequence)
                message = b""

    def _send_blocks(self, reply: bytes, sequence: int) -> None:
        if reply and sequence % 5 == 0:
            stray = self.stray_blocks[sequence % 2]
            self.send(VICP_HEADER.pack(VICP_DATA | VICP_END, 1, sequence, len(stray)) + stray)
        for start in range(0, len(reply), VICP_BLOCK):
            block = reply[start : start + VICP_BLOCK]
            flags = VICP_DATA | (VICP_END if start + VICP_BLOCK >= len(reply) else 0)
            self.send(VICP_HEADER.pack(flags, 1, sequence, len(block)) + block)


class InstrumentServer(ThreadingTCPServer):
    """One instrument on a loopback port (0 picks a free one), served from now until `close`."""

    allow_reuse_address = True

    def __init__(self, instrument: Instrument, handler: type[LineHandler], port: int = 0) -> None:
        self.instrument = instrument
        self._one_at_a_time = Lock()
        self._clients: list[socket.socket] = []
        try:
            super().__init__(("127.0.0.1", port), handler)
        except OSError as error:
            raise OSError(f"cannot serve on port {port}: {error.strerror}") from error
        self.address = handler.address_form.format(*self.server_address)
        Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def respond(self, message: bytes) -> bytes:
        with self._one_at_a_time:
            return self.instrument.respond(message.decode("latin-1"))

    def get_request(self) -> tuple[socket.socket, object]:
        client, address = super().get_request()
        self._clients.append(client)
        return client, address

    def close(self) -> None:
        """Switch the instrument off, and hang up on its clients."""
        self.shutdown()
        for client in self._clients:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
        self.server_close()


@dataclass(frozen=True)
class Addresses:
    """The addresses at which `serve_sockets` serves the instruments."""

    lecroy: str
    dg645: str
    attenuator: str


@contextmanager
def serve_sockets(bench: Bench, ports: tuple[int, int, int] = (0, 0, 0)) -> Iterator[Addresses]:
    """Serve a bench on loopback as a LeCroy oscilloscope, a DG645 and a SCPI attenuator.

    Parameters
    ----------
    bench
        The bench that all three act on. A second detector is on the scope's input 2.
    ports
        Their TCP ports, in that order. 0 picks a free one.

    Yields
    ------
    Addresses
        The addresses for the drivers: ``lecroy``, ``dg645`` and ``attenuator``.

    Raises
    ------
    OSError
        If a port is in use.
    """
    dg645 = SimulatedDG645(bench)
    instruments = [SimulatedLeCroy(bench, dg645.is_triggering), dg645, SimulatedScpiAttenuator(bench)]
    handlers = [VicpHandler, LineHandler, LineHandler]
    with ExitStack() as stack:
        yield Addresses(
            *(
                stack.enter_context(closing(InstrumentServer(*parts))).address
                for parts in zip(instruments, handlers, ports, strict=True)
            )
        )
