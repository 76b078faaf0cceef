"""What a format's module is given."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ..options import ReadOptions

HEAD_BYTES = 512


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
    """

    path: Path
    head: bytes
    suffix: str
    options: ReadOptions
    closing: ExitStack

    def refuse_channel(self) -> None:
        """Raise if the user chose a channel of a file that has none to choose from."""
        if self.options.channel is not None:
            raise ValueError("has no channels to choose from: leave out `channel`")
