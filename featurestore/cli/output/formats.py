"""Writing rows as a table, CSV, JSON or Parquet, to standard output or to a file.

Rows are streamed, so a result may be larger than memory. A file appears whole or not at all.
"""

from __future__ import annotations

import contextlib
import csv
import enum
import io
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

from typer import Option

from featurestore.cli.output.console import print_rows, printable
from featurestore.errors import FeatureStoreError, UsageError
from featurestore.store.io.export import check_output, output_file
from featurestore.store.io.json_rows import json_value, plain_number, python_values

if TYPE_CHECKING:
    import pyarrow as pa

# Python objects take many times the memory of Arrow's, so only this many rows are made at once.
PAGE_ROWS = 10_000
# A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
FORMULA_START = r"^([=@\t\r]|[+-][0-9.]*[^0-9.])"
NEEDS_QUOTES = r'[",\r\n]'


class Format(enum.StrEnum):
    """A way to write rows."""

    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    PARQUET = "parquet"


EXTENSIONS = {
    ".txt": Format.TABLE,
    ".csv": Format.CSV,
    ".json": Format.JSON,
    ".parquet": Format.PARQUET,
    ".pq": Format.PARQUET,
}

FormatOption = Annotated[
    Format | None,
    Option(
        "--format",
        case_sensitive=False,
        help="Default: what the extension of --output says, else table.",
    ),
]
JsonOption = Annotated[bool, Option("--json", help="The same as --format json.")]
OutputOption = Annotated[
    Path | None, Option("--output", metavar="FILE", help="Write to this file.")
]


def choose_format(chosen: Format | None, output: Path | None, as_json: bool = False) -> Format:
    """Return the format to write, or refuse the options. Call it before any long work."""
    if as_json:
        if chosen not in (None, Format.JSON):
            raise UsageError(f"--json and --format {chosen} disagree; give one of them.")
        chosen = Format.JSON
    if output is None:
        if chosen is Format.PARQUET and sys.stdout.isatty():
            raise UsageError("Parquet can't be shown in a terminal; add --output FILE.parquet.")
        return chosen or Format.TABLE
    check_output(output)
    if by_extension := chosen or EXTENSIONS.get(output.suffix.lower()):
        return by_extension
    raise UsageError(
        f"The name {output.name} doesn't tell the format; "
        "end it in .csv, .json or .parquet, or add --format."
    )


def write_result(
    rows: pa.Table | pa.RecordBatchReader, chosen: Format | None, output: Path | None
) -> None:
    """Write the rows to `output`, or without it to standard output."""
    write = _WRITERS[choose_format(chosen, output)]
    reader = rows.to_reader() if hasattr(rows, "to_reader") else rows
    with output_file(output) if output else _standard_output() as sink:
        write(reader, sink)


@contextlib.contextmanager
def _standard_output() -> Iterator[BinaryIO]:
    sys.stdout.flush()
    yield sys.stdout.buffer
    sys.stdout.buffer.flush()


def _pages(reader: pa.RecordBatchReader) -> Iterator[list[tuple[Any, ...]]]:
    """Yield the rows as Python values, a full page at a time."""
    page: list[tuple[Any, ...]] = []
    for batch in reader:
        for start in range(0, len(batch), PAGE_ROWS):
            columns = batch.slice(start, PAGE_ROWS).columns
            page.extend(zip(*map(python_values, columns), strict=True))
            if len(page) >= PAGE_ROWS:
                yield page
                page = []
    if page:
        yield page


def _write_table(reader: pa.RecordBatchReader, sink: BinaryIO) -> None:
    def write_page(page: list[tuple[Any, ...]]) -> None:
        with contextlib.redirect_stdout(io.StringIO()) as text:
            print_rows(reader.schema.names, ([plain_number(cell) for cell in row] for row in page))
        sink.write(text.getvalue().encode())

    pages = _pages(reader)
    write_page(next(pages, []))
    for page in pages:
        write_page(page)


def _write_json(reader: pa.RecordBatchReader, sink: BinaryIO) -> None:
    names, separator = _distinct(reader.schema.names), "\n"
    sink.write(b"[")
    for page in _pages(reader):
        lines = (json.dumps(dict(zip(names, map(json_value, row), strict=True))) for row in page)
        sink.write((separator + ",\n".join(lines)).encode())
        separator = ",\n"
    sink.write(b"\n]\n")


def _write_csv(reader: pa.RecordBatchReader, sink: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    def write(content: bytes) -> None:
        sink.write(printable(content.decode()).encode() if sink.isatty() else content)

    header = io.StringIO()
    names = [re.sub(FORMULA_START, r"'\1", name) for name in reader.schema.names]
    csv.writer(header, lineterminator="\n").writerow(names)
    write(header.getvalue().encode())
    for batch in reader:
        columns = [_csv_column(column) for column in batch.columns]
        texts = (column for column in columns if column.type == pa.string())
        # Arrow quotes either all text or none.
        quoted = any(pc.match_substring_regex(text, NEEDS_QUOTES).true_count for text in texts)
        style = "needed" if quoted else "none"
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=style)
        content = io.BytesIO()
        pyarrow.csv.write_csv(pa.RecordBatch.from_arrays(columns, names), content, options)
        write(content.getvalue())


def _csv_column(column: pa.Array) -> pa.Array:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_interval(kind):
        values = map(json_value, python_values(column))
        column = pa.array([_as_text(value) for value in values], pa.string())
    elif pa.types.is_dictionary(kind) or pa.types.is_large_string(kind):
        column = column.cast(pa.string())
    if column.type == pa.string():
        return pc.replace_substring_regex(column, FORMULA_START, r"'\1")
    return column


def _write_parquet(reader: pa.RecordBatchReader, sink: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    names = _distinct(reader.schema.names)
    schema = pa.schema(map(pa.Field.with_name, reader.schema, names))
    try:
        with pq.ParquetWriter(sink, schema, compression="zstd") as writer:
            for batch in reader:
                writer.write_batch(batch.rename_columns(names))
    except pa.ArrowNotImplementedError as error:
        raise FeatureStoreError(
            f"Parquet can't hold one of these columns ({error}); cast it to a number or to text."
        ) from error


def _distinct(names: list[str]) -> list[str]:
    """Return the names, numbered where they repeat, as after a join."""
    distinct: list[str] = []
    for name in names:
        candidates = (f"{name}_{number}" if number else name for number in range(len(names) + 1))
        distinct.append(next(candidate for candidate in candidates if candidate not in distinct))
    return distinct


def _as_text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


_WRITERS = {
    Format.TABLE: _write_table,
    Format.CSV: _write_csv,
    Format.JSON: _write_json,
    Format.PARQUET: _write_parquet,
}
