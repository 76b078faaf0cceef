"""Connections to instruments that take text commands."""

import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import RLock
from typing import Any

VICP_PORT = 1861
VICP_HEADER = struct.Struct(">BBBxI")  # Flags, version, sequence number, length.
VICP_DATA, VICP_SERVICE_REQUEST, VICP_END = 0x80, 0x08, 0x01
LONGEST_BLOCK_PREFIX = 64


class Link:
    """A connection that opens at first use. It closes at any failure, so that a late reply is never read."""

    def __init__(self, address: str, timeout: float) -> None:
        self.address = address
        self.timeout = timeout
        self._connection: Any = None
        self._lock = RLock()

    def query(self, message: str) -> str:
        """Send a message that holds a query, and return the reply."""
        with self._asking(message):
            return self._read_text().decode("latin-1").strip()

    def query_number(self, message: str) -> float:
        reply = self.query(message)
        try:
            return float(reply)
        except ValueError:
            self.close()
            raise ValueError(f"{self.address} answered {message} with {reply[:40]!r}, not a number") from None

    def query_block(self, message: str) -> bytes:
        """Send a query that is answered with binary data, and return the whole reply."""
        with self._asking(message):
            return self._read_block()

    def close(self) -> None:
        with self._lock:
            connection, self._connection = self._connection, None
            if connection is not None:
                with suppress(OSError):
                    connection.close()

    @contextmanager
    def _asking(self, message: str) -> Iterator[None]:
        with self._lock:
            try:
                if self._connection is None:
                    self._connection = self._open()
                self._write(message.encode("ascii") + b"\n")
                yield
            except BaseException as error:
                self.close()
                if isinstance(error, TimeoutError):
                    raise TimeoutError(
                        f"{self.address} did not answer {message} within {self.timeout:g} s"
                    ) from error
                if isinstance(error, OSError):
                    raise ConnectionError(
                        f"no connection to {self.address}: {error.strerror or error}"
                    ) from error
                raise

    def _open(self) -> Any:
        raise NotImplementedError

    def _write(self, message: bytes) -> None:
        raise NotImplementedError

    def _read_text(self) -> bytes:
        raise NotImplementedError

    def _read_block(self) -> bytes:
        raise NotImplementedError


class VisaLink(Link):
    """Any VISA resource, through the installed VISA library or else pyvisa-py."""

    def __init__(self, address: str, timeout: float) -> None:
        try:
            import pyvisa
        except ImportError as error:
            raise ImportError(f"{address} needs pyvisa: pip install 'bluesky-tes[visa]'") from error
        super().__init__(address, timeout)
        self._visa = pyvisa

    def _open(self) -> Any:
        milliseconds = round(1000 * self.timeout)
        try:
            return self._visa.ResourceManager().open_resource(
                self.address, open_timeout=milliseconds, timeout=milliseconds, read_termination="\n"
            )
        except Exception as error:  # pyvisa-py raises bare Exceptions here.
            raise OSError(str(error)) from error

    def _write(self, message: bytes) -> None:
        with self._as_os_errors():
            self._connection.write_raw(message)

    def _read_text(self) -> bytes:
        with self._as_os_errors():
            return self._connection.read_raw()

    def _read_block(self) -> bytes:
        """Read ``#``, the number of digits, the length and that many bytes, some of which may be newlines."""
        read = self._connection.read_bytes
        with self._as_os_errors(), self._connection.read_termination_context(None):
            head = b""
            while not head.endswith(b"#"):
                if len(head) > LONGEST_BLOCK_PREFIX or head.endswith(b"\n"):
                    raise ValueError(f"{self.address} sent {head!r} in place of a block of data")
                head += read(1)
            digits = read(1)
            length = read(int(digits))
            return head + digits + length + read(int(length) + 1)

    @contextmanager
    def _as_os_errors(self) -> Iterator[None]:
        try:
            yield
        except self._visa.VisaIOError as error:
            timed_out = error.error_code == self._visa.constants.StatusCode.error_timeout
            raise (TimeoutError if timed_out else OSError)(error.description) from error


class VicpLink(Link):
    """LeCroy's own protocol, at ``VICP::host[,port]::INSTR``.

    This does not use VISA, whose VICP client (pyvicp 1.1) loops for ever if the scope closes the connection.
    """

    def __init__(self, address: str, timeout: float) -> None:
        super().__init__(address, timeout)
        host, _, port = address.split("::")[1].partition(",")
        if not host or not (port or "0").isdecimal():
            raise ValueError(f"{address!r} is not of the form VICP::host[,port]::INSTR")
        self._host_and_port = (host, int(port or VICP_PORT))
        self._sequence = 0

    def _open(self) -> socket.socket:
        return socket.create_connection(self._host_and_port, self.timeout)

    def _write(self, message: bytes) -> None:
        self._sequence = self._sequence % 255 + 1
        header = VICP_HEADER.pack(VICP_DATA | VICP_END, 1, self._sequence, len(message))
        self._connection.sendall(header + message)

    def _read_block(self) -> bytes:
        blocks: list[bytearray] = []
        while True:
            flags, version, sequence, length = VICP_HEADER.unpack(self._receive(VICP_HEADER.size))
            if version != 1:
                raise ConnectionError("its reply is not VICP")
            block = self._receive(length)
            answers_an_older_message = sequence not in (0, self._sequence)  # Old scopes always send 0.
            is_stray = not blocks and block in (b"", b"\n")  # Scopes may send one before the reply.
            if flags & VICP_SERVICE_REQUEST or answers_an_older_message or is_stray:
                continue
            blocks.append(block)
            if flags & VICP_END:
                return b"".join(blocks)

    _read_text = _read_block

    def _receive(self, length: int) -> bytearray:
        data = bytearray(length)
        rest = memoryview(data)
        while rest:
            received = self._connection.recv_into(rest)
            if not received:
                raise ConnectionError("the scope hung up")
            rest = rest[received:]
        return data


def link_to(address: str, timeout: float) -> Link:
    """Return the right kind of link for a VISA address, without connecting."""
    return (VicpLink if address.upper().startswith("VICP::") else VisaLink)(address, timeout)
