"""What the simulated instruments share: a strict parser of text commands."""

import re
from collections.abc import Callable
from typing import ClassVar

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"

Reply = str | bytes | None


def clamp(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


class Instrument:
    """An instrument that obeys the commands of its table and rejects all others.

    `commands` maps a regular expression to the name of the method that takes its groups.
    """

    commands: ClassVar[dict[str, str]]
    terminator = b"\n"

    def respond(self, message: str) -> bytes:
        """Obey the commands in a message, and return the reply: empty, if none was a query."""
        replies = [self.obey(command.strip().upper()) for command in message.split(";") if command.strip()]
        parts = [reply.encode() if isinstance(reply, str) else reply for reply in replies if reply]
        return b";".join(parts) + self.terminator if parts else b""

    def obey(self, command: str) -> Reply:
        for pattern, name in self.commands.items():
            if match := re.fullmatch(pattern, command):
                method: Callable[..., Reply] = getattr(self, name)
                return method(*match.groups())
        self.reject()
        return None

    def reject(self) -> None:
        """Note an unknown command. As on real instruments, only a query for errors reveals it."""
        raise NotImplementedError
