"""Arrow's values as Python and JSON hold them, alike for the command line and for HTTP."""

from __future__ import annotations

import datetime
import decimal
import math
from typing import TYPE_CHECKING, Any

from featurestore.errors import FeatureStoreError

if TYPE_CHECKING:
    import pyarrow as pa


def json_rows(rows: pa.Table) -> list[dict[str, Any]]:
    """Return an object for each row. Times are ISO 8601; NaN and infinity are null."""
    names = rows.column_names
    return [
        dict(zip(names, map(json_value, row), strict=True))
        for batch in rows.to_batches()
        for row in zip(*map(python_values, batch.columns), strict=True)
    ]


def python_values(column: pa.Array) -> list[Any]:
    """Return a column as a list, with its times in UTC."""
    import pyarrow as pa

    try:
        if getattr(column.type, "tz", None) is None:
            return column.to_pylist(maps_as_pydicts="lossy")
        # To attach a zone, Arrow would import pandas, which takes longer than most queries.
        times = column.view(pa.timestamp(column.type.unit)).to_pylist()
    except OverflowError:
        raise FeatureStoreError(
            "The result holds a time outside the years 1 to 9999; cast it to text."
        ) from None
    return [time and time.replace(tzinfo=datetime.UTC) for time in times]


def plain_number(value: object) -> object:
    """Return a decimal, which is what SQL sums integers to, as a plain number."""
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value


def json_value(value: Any) -> object:
    """Return a value as JSON can hold it."""
    match value:
        case None | str() | int():
            return value
        case float():
            return value if math.isfinite(value) else None
        case decimal.Decimal():
            return plain_number(value)
        case datetime.date() | datetime.time():
            return value.isoformat()
        case bytes():
            return value.hex()
        case dict():
            return {str(key): json_value(item) for key, item in value.items()}
        case list():
            return [json_value(item) for item in value]
        case (months, days, nanoseconds):
            return f"P{months}M{days}DT{nanoseconds / 1e9:.15g}S"
        case _:
            return str(value)
