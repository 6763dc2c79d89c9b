"""The columns of the labels that a model reads, such as age and sex, for new recordings."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from featurestore.errors import UsageError, listed
from featurestore.features.framework.rows import number_array
from featurestore.models.data.matrix import SEGMENT_KEYS, as_number, names_of, places_among
from featurestore.models.version import Input, ModelVersion
from featurestore.readers.labels.read import LabelOptions

Labels: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | None
"""A label file, or the values of every recording."""
ByRecording: TypeAlias = dict[str, Mapping[str, Any]]


def label_inputs(
    version: ModelVersion,
    given: Labels,
    record_ids: Sequence[str],
    options: LabelOptions | None = None,
) -> ByRecording:
    """Return each recording's values of the columns that the version reads."""
    part = version.label_input
    if part is None:
        if given:
            raise UsageError(f"{version.reference} reads no labels; leave out --labels.")
        return {}
    if given is None:
        if version.lineage.header_labels:
            return {}
        raise UsageError(
            f"{version.reference} also reads {listed(part.columns)} of the labels; give a file "
            "that has them with --labels, or in Python their values as a dict."
        )
    if isinstance(given, Mapping):
        _require_columns(version, part, list(given), "labels")
        for name in part.columns:
            if given[name] is not None and _code(part, name, given[name]) is None:
                known = listed(part.categories.get(name, ["a number"]))
                raise UsageError(
                    f"{name} is {given[name]!r:.40}; {version.reference} knows {known}."
                )
        return dict.fromkeys(record_ids, given)
    from featurestore.datasets.label_files import label_columns

    table = label_columns(os.fspath(given), record_ids, options)
    _require_columns(version, part, table.column_names, os.fspath(given))
    return {row["record_id"]: row for row in table.select(["record_id", *part.columns]).to_pylist()}


def missing_values(version: ModelVersion, values: Mapping[str, Any]) -> Iterator[str]:
    """Yield a remark for each column in which a recording has no value that the model can use."""
    if (part := version.label_input) is None:
        return
    for name in part.columns:
        if _code(part, name, values.get(name)) is None:
            known = listed(part.categories.get(name, ["a number"]))
            yield (
                f"The {name} is missing, or not what {version.reference} knows ({known}), so the "
                "prediction may be worse; give it with --labels."
            )


def label_table(
    part: Input, segments: pa.Table, labels: Mapping[str, Mapping[str, Any]]
) -> pa.Table:
    """Return the input's columns for each segment, as the store would."""
    table = segments.select([name for name in SEGMENT_KEYS if name in segments.column_names])
    rows = [labels.get(name, {}) for name in segments["record_id"].to_pylist()]
    for name in part.columns:
        values = np.array([_code(part, name, row.get(name)) for row in rows], np.float64)
        column = number_array(values, pa.float64())
        if name in part.categories:
            column = names_of(np.nan_to_num(values, nan=-1).astype(np.int64), part.categories[name])
        table = table.append_column(name, column)
    return table


def _code(part: Input, name: str, value: object) -> float | None:
    """Return a value as a number or as its category's place; None if it is neither."""
    if value is None:
        return None
    if name in part.categories:
        (place,) = places_among([str(value)], part.categories[name])
        return None if place < 0 else float(place)
    return float(value) if isinstance(value, bool) else as_number(str(value))


def _require_columns(version: ModelVersion, part: Input, given: Sequence[str], source: str) -> None:
    if lacking := [name for name in part.columns if name not in given]:
        raise UsageError(
            f"{version.reference} also reads {listed(lacking)}, which {source} lacks; "
            f"it has {listed(given) or 'nothing'}."
        )
