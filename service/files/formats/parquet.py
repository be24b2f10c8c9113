"""A Parquet file to a table. It needs pyarrow, the `parquet` extra."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from service.files.cells import cell_of
from service.files.options import FileError, too_large
from service.files.tables import Row, Table

PARQUET = b"PAR1"

_BATCH = 4096  # rows


def parquet_table(data: bytes, limit: int) -> Table | None:
    """`limit` bounds the unpacked bytes, and the bytes of the same table as CSV."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FileError(
            "this is a Parquet file, and reading those needs pyarrow: pip install pyarrow"
        ) from None

    def batches() -> Iterator[list[list[str]]]:
        size = 0
        for batch in file.iter_batches(_BATCH, use_threads=False):
            columns = []
            for column in _flat(pyarrow, pyarrow.Table.from_batches([batch])).columns:
                columns.append(cells := _cells(pyarrow, column.combine_chunks()))
                if (size := size + sum(map(len, cells)) + len(cells)) > limit:
                    raise too_large(limit)
            yield columns

    def rows() -> Iterator[Row]:
        try:
            cells = (row for columns in batches() for row in zip(*columns, strict=True))
            yield from (Row(number, list(row)) for number, row in enumerate(cells, 1))
        except FileError:
            raise
        except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
            raise _damaged(error) from None

    try:
        metadata = pyarrow.parquet.read_metadata(pyarrow.BufferReader(data))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        sizes = (max(chunk.total_uncompressed_size, chunk.num_values) for chunk in chunks)
        if sum(sizes) > limit:
            raise too_large(limit)
        # Kept as a dictionary, a long text that every row repeats is in memory once.
        texts = [chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=set(texts))
        names = _flat(pyarrow, file.schema_arrow.empty_table()).column_names
    except FileError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise _damaged(error) from None
    names = ["" if name.startswith("__index_level_") else name for name in names]
    return Table(names, rows) if metadata.num_rows else None


def _damaged(error: Exception) -> FileError:
    return FileError(f"the Parquet file cannot be read: {str(error)[:200]!r}")


def _flat(pyarrow: Any, table: Any) -> Any:
    """With a struct's fields as the columns `a.b`, and without lists."""
    while any(map(pyarrow.types.is_struct, table.schema.types)):
        table = table.flatten()
    kinds = enumerate(table.schema.types)
    return table.select([index for index, kind in kinds if not pyarrow.types.is_nested(kind)])


def _cells(pyarrow: Any, column: Any) -> list[str]:
    types, kind = pyarrow.types, column.type
    if types.is_dictionary(kind):
        texts = _cells(pyarrow, column.dictionary)
        return ["" if index is None else texts[index] for index in column.indices.to_pylist()]
    if types.is_timestamp(kind):
        column = column.cast(pyarrow.timestamp("us", kind.tz and "UTC"), safe=False)
    elif types.is_duration(kind):
        spans = column.cast(pyarrow.duration("us"), safe=False).to_pylist()
        return [cell_of(None if span is None else span / timedelta(seconds=1)) for span in spans]
    elif types.is_time64(kind):
        column = column.cast(pyarrow.time64("us"), safe=False)
    elif types.is_float32(kind) or types.is_decimal(kind):
        # By way of its shortest spelling, so that 18.4 does not become 18.399999618530273.
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    elif types.is_float16(kind):
        column = column.cast(pyarrow.float64())
    elif types.is_binary(kind):
        return [(raw or b"").decode(errors="replace") for raw in column.to_pylist()]
    return list(map(cell_of, column.to_pylist()))
