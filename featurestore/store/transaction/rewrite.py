"""Taking rows out of files. A file is never changed: another is written in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter, read_checked
from featurestore.store.io.storage import Storage
from featurestore.store.query import engine
from featurestore.store.query.quoting import identifiers
from featurestore.store.transaction.change import Map

_ROW_NUMBER = "_row_number"


@dataclass(frozen=True)
class _Removal:
    file: DataFile
    keys: pa.Table


def without_rows(
    writer: ParquetWriter, files: Sequence[DataFile], keys: pa.Table, map_: Map
) -> list[DataFile]:
    """Return a table's files, with those that hold matching rows rewritten or left out."""
    if not len(keys):
        return list(files)
    candidates = list(files)
    if "dataset" in keys.column_names:
        datasets = set(keys["dataset"].unique().to_pylist())
        candidates = [file for file in files if not datasets.isdisjoint(file.datasets)]
    emptied, removals = _locate(writer.storage, candidates, keys)
    rewritten = list(map_(partial(_rewrite, writer), removals))
    gone = emptied | {removal.file.name for removal in removals}
    return [file for file in files if file.name not in gone] + rewritten


def _locate(
    storage: Storage, files: Sequence[DataFile], keys: pa.Table
) -> tuple[set[str], list[_Removal]]:
    """Return the names of the files that lose every row, and what the others lose."""
    if not files:
        return set(), []
    columns = identifiers(keys.column_names)
    with engine.connect(storage) as connection:
        connection.register("doomed", keys)
        hits = connection.sql(f"""
            SELECT parse_filename(_file) AS _name, {columns}, count(*) AS _rows
            FROM ({engine.scan_with_names(storage, files, keys.column_names)})
            SEMI JOIN doomed USING ({columns})
            GROUP BY ALL ORDER BY _name
        """).to_arrow_table()
    by_name = {file.name: file for file in files}
    emptied, removals, start = set(), [], 0
    for run in hits["_name"].value_counts().to_pylist():
        file, of_file = by_name[run["values"]], hits.slice(start, run["counts"])
        start += run["counts"]
        if pc.sum(of_file["_rows"]).as_py() == file.rows:
            emptied.add(file.name)
        else:
            # A slice would take the whole of its table along when it is pickled.
            own = of_file.select(keys.column_names).take(pa.arange(0, len(of_file)))
            removals.append(_Removal(file, own))
    return emptied, removals


def _rewrite(writer: ParquetWriter, removal: _Removal) -> DataFile:
    rows, names = read_checked(writer.storage, removal.file), removal.keys.column_names
    numbered = rows.select(names).append_column(_ROW_NUMBER, pa.arange(0, len(rows)))
    keys = removal.keys.cast(rows.select(names).schema)
    kept = numbered.join(keys, names, join_type="left anti", use_threads=False)
    return writer.write(removal.file.table, rows.take(kept[_ROW_NUMBER].sort()))
