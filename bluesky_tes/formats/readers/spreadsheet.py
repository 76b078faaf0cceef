"""Excel workbook."""

import re
import warnings
from importlib.util import find_spec

from ..records import SHORTEST_TRACE, Records
from ..tables.interpret import table_records
from ..tables.parsing import parse_table
from .source import Source

SUFFIXES = (".xlsx",)


def recognize(source: Source) -> bool:
    return source.head.startswith(b"PK\x03\x04") and source.suffix in (".xlsx", ".xlsm")


def read(source: Source) -> Records:
    if find_spec("openpyxl") is None:
        raise ValueError("is an Excel workbook: pip install 'bluesky-tes[excel]', or save the sheet as CSV")
    from openpyxl import load_workbook

    with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            workbook = load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: list(map(_line, sheet.values)) for sheet in workbook.worksheets}
        except SyntaxError as error:  # That is what its XML parsers raise.
            raise ValueError("is a damaged Excel workbook") from error
    filled = [name for name, lines in sheets.items() if _has_samples(lines)]
    name = source.options.dataset or (filled[0] if len(filled) == 1 else None)
    if name not in sheets:
        raise ValueError(
            f"has the sheets {', '.join(filled)}: choose one with `dataset`"
            if filled
            else "holds no table of numbers"
        )
    return table_records(parse_table([*sheets[name], ""], source.options), source.options)


def _has_samples(lines: list[str]) -> bool:
    return len(re.findall(r"(?m)(?:^|\t)-?\d[\d.e+-]*(?=\t|$)", "\n".join(lines[:500]))) >= SHORTEST_TRACE


def _line(row: tuple[object, ...]) -> str:
    return "\t".join("" if cell is None else " ".join(str(cell).split()) for cell in row)
