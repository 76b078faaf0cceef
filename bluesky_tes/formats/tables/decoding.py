"""From the bytes of a text file, however it was saved, to its lines."""

import codecs
import re
from pathlib import Path

from ..records import LARGEST_LOADED

LOOKALIKES = {"-": "\u2212\u2013", " ": "\xa0\u202f", "": "\u200b\ufeff\x1a"}
CONTROL = r"[\x00-\x08\x0e-\x19]"


def text_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes suggest, or None if they are not text."""
    head = head[:128]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        text = head.decode(encoding, "ignore")
        is_latin = encoding == "utf-8" or 2 * len(text.encode("ascii", "ignore")) > len(text)
        # LeCroy scopes put a few stray bytes after their name.
        if text and is_latin and len(re.findall(CONTROL, text)) <= len(head) // 40:
            return encoding
    return None


def read_lines(path: Path) -> list[str]:
    """Return a file's lines. The last is empty if the file ends with a line end."""
    if path.stat().st_size > LARGEST_LOADED:
        raise ValueError("is over the limit of 4 GiB for a text file: split it, or save it as binary")
    data = path.read_bytes()
    encoding = text_encoding(data)
    if encoding is None:
        raise ValueError("is not text")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"is truncated or damaged {encoding.upper()} text") from None
        text = data.decode("latin-1")  # Only the µ of a unit matters, and a garbled unit is refused.
    text = text.rstrip("\0")  # Some scopes fill the last block of the file.
    if len(re.findall(CONTROL, ending := text[-4096:])) > 4 + len(ending) // 100:
        raise ValueError(
            "starts as text and goes on as binary data, in no known format: "
            "for raw binary, give `dtype`, `samples` and `header_bytes`"
        )
    for plain, characters in LOOKALIKES.items():
        for character in characters:
            text = text.replace(character, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
