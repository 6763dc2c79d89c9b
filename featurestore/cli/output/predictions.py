"""The rows of `predict` as a terminal shows them."""

import datetime
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from featurestore.errors import listed
from featurestore.features.framework.rows import text_array
from featurestore.models.inference.table import PROBABILITY_PREFIX

MOST_EPISODES_SHOWN = 5


def readable(predictions: pa.Table) -> pa.Table:
    """Return predictions or their summary as text: rounded, with a line for each explanation."""
    names = [name for name in predictions.column_names if name != "error"]
    if "reason" in names and predictions["reason"].null_count == len(predictions):
        names.remove("reason")
    rows = (row for batch in predictions.select(names).to_batches() for row in batch.to_pylist())
    lines = [line for row in rows for line in _lines(row)]
    return pa.Table.from_arrays([text_array(texts) for texts in zip(*lines, strict=True)], names)


def _lines(row: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    cells = [
        [_contribution(item) for item in value or ()]
        if name == "explanation"
        else [_text(name, value)]
        for name, value in row.items()
    ]
    return itertools.zip_longest(*cells, fillvalue="")


def _text(name: str, value: Any) -> str:
    if value is None:
        return ""
    if name.startswith(PROBABILITY_PREFIX):
        return f"{value:.3f}"
    if name == "value":
        return f"{value:.4g}"
    if name == "labels":
        return ", ".join(value) or "(none)"
    if name == "af_episodes":
        return listed(map(_span, value), MOST_EPISODES_SHOWN)
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def _contribution(item: Mapping[str, Any]) -> str:
    value = "null" if item["value"] is None else f"{item['value']:.4g} {item['unit']}".strip()
    return f"{item['contribution']:+.2f}  {item['feature']} = {value}"


def _span(episode: Mapping[str, float]) -> str:
    start, end = (datetime.timedelta(seconds=round(episode[key])) for key in ("start_s", "end_s"))
    return f"{start}–{end}"
