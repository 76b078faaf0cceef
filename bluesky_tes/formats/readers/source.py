"""What a format's module is given."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ..options import ReadOptions

HEAD_BYTES = 512
SMALL_FILE = 1 << 16  # Bytes. Such a file is read in one go, since opening it again would cost more.


@dataclass(frozen=True)
class Source:
    """A file to recognise or to read.

    Attributes
    ----------
    path
        Where the file is.
    head
        Its first 512 bytes.
    suffix
        The ending of its name in small letters, such as ".csv".
    options
        What the user said about it: the keywords of `read_traces`, as attributes.
    closing
        Takes whatever must stay open until the traces have been loaded.
    content
        All its bytes if it is small, else None.
    """

    path: Path
    head: bytes
    suffix: str
    options: ReadOptions
    closing: ExitStack
    content: bytes | None

    def refuse_channel(self) -> None:
        """Raise if the user chose a channel of a file that has none to choose from."""
        if self.options.channel is not None:
            raise ValueError("has no channels to choose from: leave out `channel`")
