"""From the names in `--features` to the stored columns that a model learns from."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.datasets.settings import DatasetSettings, load_definitions
from featurestore.errors import FeatureStoreError, NotFoundError, UsageError, listed, unknown
from featurestore.features.framework.declaration import RESERVED_TABLES, FeatureSet
from featurestore.features.registry import BUILT_IN, DEFAULT_NAMES, built_in, parse_definition
from featurestore.models.learners.base import Learner
from featurestore.models.options import BEATS_TARGET
from featurestore.models.version import Input, ModelVersion
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

WAVEFORM = "waveform"
FRAMES = "compressed"
KEYS = ("dataset", "record_id", "segment")


def default_features(
    snapshot: Snapshot, dataset: DatasetSettings, learner: Learner, target: str
) -> tuple[str, ...]:
    """Return the default segment sets that the dataset has, or what the learner or target needs."""
    if learner.input == "waveform":
        return (WAVEFORM,)
    if target == BEATS_TARGET:
        return (f"{FRAMES}.piv",)
    extracted = feature_tables(snapshot, dataset)
    names = [name for name in DEFAULT_NAMES if extracted.get(name) == "segment"]
    if not names:
        raise UsageError(
            f"The dataset {dataset.name!r} has none of the default segment features; "
            f"choose among its sets with --features: {listed(extracted) or 'it has none'}."
        )
    return tuple(names)


def feature_tables(snapshot: Snapshot, dataset: DatasetSettings) -> dict[str, str]:
    """Return the grain of each feature table that has rows of the dataset."""
    return {
        name: state.grain
        for name, state in snapshot.tables.items()
        if name not in RESERVED_TABLES
        and any(dataset.name in file.datasets for file in snapshot.files(name))
    }


def choose_inputs(
    snapshot: Snapshot, dataset: DatasetSettings, features: Sequence[str], learner: Learner
) -> tuple[Input, ...]:
    """Return the columns that sets, `set.subset`s and `set.column`s name, with no revision yet."""
    extracted = feature_tables(snapshot, dataset)
    columns: dict[str, list[str]] = {}
    for name in features:
        table, _, part = name.partition(".")
        if table not in extracted:
            raise _not_extracted(snapshot, dataset, table, list(extracted))
        columns.setdefault(table, []).extend(_columns(snapshot, table, part))
    inputs = tuple(
        _input(snapshot, table, tuple(dict.fromkeys(names)), learner)
        for table, names in columns.items()
    )
    _check_combination(snapshot, inputs, learner)
    return inputs


def require_inputs(snapshot: Snapshot, dataset: DatasetSettings, version: ModelVersion) -> None:
    """Raise unless the dataset has rows of each table that the version reads, with its columns."""
    extracted, definitions = feature_tables(snapshot, dataset), load_definitions(snapshot)
    lacking = [
        part.table
        for part in version.lineage.inputs
        if part.table not in extracted
        or not set(part.columns) <= set(snapshot.schema(part.table).names)
    ]
    if lacking:
        raise NotFoundError(
            f"{version.reference} needs {listed(lacking)}, which the dataset {dataset.name!r} "
            f"lacks; run {extract_command(dataset, lacking)} first."
        )
    for part in version.lineage.inputs:
        if definitions.get(part.table) != part.definition:
            raise FeatureStoreError(
                f"{version.reference} learned from {part.definition or part.table}, and the table "
                f"now holds {definitions.get(part.table, 'another set')}; train it again."
            )


def extract_command(dataset: DatasetSettings, tables: Sequence[str]) -> str:
    """Return the command that brings the dataset's rows of those sets up to date."""
    words = ["extract", dataset.root, "--dataset", dataset.name, "--features", ",".join(tables)]
    return f"`featurestore {shlex.join(words)}`"


def _not_extracted(
    snapshot: Snapshot, dataset: DatasetSettings, table: str, extracted: list[str]
) -> NotFoundError:
    if table in BUILT_IN or (table in snapshot.tables and table not in RESERVED_TABLES):
        return NotFoundError(
            f"The dataset {dataset.name!r} has no rows of {table}; "
            f"run {extract_command(dataset, [table])} first."
        )
    return NotFoundError(unknown("feature set", table, extracted))


def _declaration(snapshot: Snapshot, table: str) -> FeatureSet | None:
    """Return our own set that the table is, or is a variant of. A user's needn't be at hand."""
    definition = load_definitions(snapshot).get(table)
    base = parse_definition(definition)[1] if definition else table
    return built_in(base) if base in BUILT_IN else None


def _columns(snapshot: Snapshot, table: str, part: str) -> list[str]:
    keys = (*KEYS, f"{snapshot.tables[table].grain}_number")
    numeric = [
        column.name
        for column in snapshot.schema(table)
        if column.name not in keys and _holds_numbers(column.type)
    ]
    declared = _declaration(snapshot, table)
    subsets = {"": declared.feature_names, **declared.subsets} if declared else {"": numeric}
    if part in subsets:
        # Rows from an older release lack the columns that were added since.
        return [name for name in subsets[part] if name in numeric]
    if part in numeric:
        return [part]
    choices = [*filter(None, subsets), *numeric]
    raise NotFoundError(unknown(f"column or subset of {table} named", part, choices))


def _holds_numbers(kind: pa.DataType) -> bool:
    if pa.types.is_list(kind):
        kind = kind.value_type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


def _input(snapshot: Snapshot, table: str, columns: tuple[str, ...], learner: Learner) -> Input:
    if not columns:
        raise FeatureStoreError(f"The table {table} has no numbers to learn from; leave it out.")
    is_waveform = learner.input == "waveform"
    return Input(
        table=table,
        grain=snapshot.tables[table].grain,
        revision="",
        definition=load_definitions(snapshot).get(table),
        columns=columns,
        widths=tuple(1 if is_waveform else _width(snapshot, table, name) for name in columns),
        is_waveform=is_waveform,
    )


def _width(snapshot: Snapshot, table: str, column: str) -> int:
    if not pa.types.is_list(snapshot.schema(table).field(column).type):
        return 1
    lengths = snapshot.sql(f"SELECT DISTINCT len({identifier(column)}) FROM {identifier(table)}")
    widths = [width for width in lengths[0].to_pylist() if width]
    if len(widths) > 1:
        raise UsageError(
            f"The lists in {table}.{column} differ in length, so they are no features; "
            "use a learner of waveforms, such as --learner cnn."
        )
    return max(widths, default=1)


def _check_combination(snapshot: Snapshot, inputs: Sequence[Input], learner: Learner) -> None:
    fine = [part.table for part in inputs if part.counter]
    if len(fine) > 1:
        raise UsageError(
            f"The tables {listed(fine)} each have several rows a segment, which don't line up; "
            "keep one of them in --features."
        )
    kinds = [
        snapshot.schema(part.table).field(name).type for part in inputs for name in part.columns
    ]
    if learner.input == "waveform" and not (len(kinds) == 1 and pa.types.is_list(kinds[0])):
        raise UsageError(
            f"{learner.name} learns from one waveform, not from features; "
            f"use --features {WAVEFORM}, or another --learner."
        )
