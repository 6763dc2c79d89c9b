"""Fail unless two stores hold the same rows.

python -m benchmarks.cluster_rows STORE STORE
"""

import sys

import pyarrow as pa

import featurestore


def rows_of(path: str) -> dict[str, pa.Table]:
    """Return every table in a fixed order, without what depends on where the files are."""
    store, tables = featurestore.Store(path), {}
    for name in {table.name for table in store.tables()} - {"features"}:
        columns = "* exclude (fingerprint)" if name == "records" else "*"
        tables[name] = store.sql(f"select {columns} from {name} order by all")
    return tables


def main() -> None:
    """Compare the stores that are named."""
    first, second = map(rows_of, sys.argv[1:])
    names = sorted(first.keys() | second.keys())
    if different := [name for name in names if first.get(name) != second.get(name)]:
        sys.exit(f"The stores differ in {', '.join(different)}.")
    total = sum(map(len, first.values()))
    print(
        f"The same {total:,} rows in {len(names)} tables, of {len(first['records']):,} recordings."
    )


if __name__ == "__main__":
    main()
