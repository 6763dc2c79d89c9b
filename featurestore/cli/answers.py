"""The rows of `predict` as a terminal shows them."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from featurestore.errors import listed
from featurestore.features.arrow import text_array
from featurestore.models.answers import PROBABILITY_PREFIX

MOST_SPANS = 5


def readable(answers: pa.Table) -> pa.Table:
    """Return answers or their summary for a terminal: rounded, with lists as words, no errors."""
    columns = {}
    for name, column in zip(answers.column_names, answers.columns, strict=True):
        if name.startswith(PROBABILITY_PREFIX):
            columns[name] = _as_text(column, "{:.3f}".format)
        elif pa.types.is_floating(column.type):
            columns[name] = _as_text(column, lambda value: f"{value:.2f}".rstrip("0").rstrip("."))
        elif name == "explanation":
            columns[name] = _as_text(column, lambda items: "; ".join(map(_reason, items)))
        elif name == "af_episodes":
            columns[name] = _as_text(column, lambda items: listed(map(_span, items), MOST_SPANS))
        elif name != "error":
            columns[name] = column
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _as_text(column: pa.ChunkedArray, spell: Callable[[Any], str]) -> pa.Array:
    return text_array(["" if value is None else spell(value) for value in column.to_pylist()])


def _reason(item: Mapping[str, Any]) -> str:
    value = "null" if item["value"] is None else f"{item['value']:.4g} {item['unit']}".strip()
    return f"{item['feature']} = {value} ({item['contribution']:+.2f})"


def _span(episode: Mapping[str, float]) -> str:
    start, end = (datetime.timedelta(seconds=round(episode[key])) for key in ("start_s", "end_s"))
    return f"{start}–{end}"
