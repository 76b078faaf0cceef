"""Table in text."""

from ..records import Records
from ..tables.decoding import read_lines, text_encoding
from ..tables.interpret import table_records
from ..tables.parsing import parse_table
from .source import Source

SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")


def recognize(source: Source) -> bool:
    return text_encoding(source.head) is not None


def read(source: Source) -> Records:
    return table_records(parse_table(read_lines(source.path), source.options), source.options)
