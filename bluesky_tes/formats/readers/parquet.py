"""Parquet table."""

import numpy as np

from ..arrays.axes import array_records
from ..records import LARGEST_LOADED, Records
from ..tables.dialect import Dialect
from ..tables.interpret import table_records
from ..tables.parsing import Table
from .source import Source

SUFFIXES = (".parquet",)


def recognize(source: Source) -> bool:
    return source.head.startswith(b"PAR1")


def read(source: Source) -> Records:
    from pyarrow import parquet, types

    if source.path.stat().st_size > LARGEST_LOADED:
        raise ValueError("is over the limit of 4 GiB for a Parquet file: split it, or save it as HDF5")
    with source.path.open("rb") as file:
        table = parquet.read_table(file)
    lists = [field.name for field in table.schema if types.is_nested(field.type)]
    if lists:  # One trace in each cell.
        name = source.options.dataset or (lists[0] if len(lists) == 1 else None)
        if name not in lists:
            raise ValueError(f"has traces in the columns {', '.join(lists)}: choose one with `dataset`")
        return array_records(np.stack(table[name].to_numpy()), source.options)
    numbers = [
        index
        for index, kind in enumerate(table.schema.types)
        if types.is_floating(kind) or types.is_integer(kind)
    ]
    if not numbers or not len(table):
        raise ValueError("holds no table of numbers")
    values = np.column_stack([table[index].to_numpy().astype(float) for index in numbers])
    rows = []
    if len(numbers) < table.num_columns:  # Columns of words may name the channel or the trace.
        cells = (
            [""] * len(table) if index in numbers else column.to_pylist()
            for index, column in enumerate(table)
        )
        rows = ["\t".join(map(str, row)) for row in zip(*cells, strict=True)]
    header = ["\t".join(table.column_names)]
    return table_records(Table(values, numbers, header, Dialect("\t", "."), rows), source.options)
