"""From the names in `--features` to the stored columns that a model learns from."""

from __future__ import annotations

import shlex
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.datasets.schema import LABELS
from featurestore.datasets.settings import DatasetSettings, load_definitions
from featurestore.errors import (
    FeatureStoreError,
    FeatureStoreWarning,
    NotFoundError,
    UsageError,
    listed,
    unknown,
)
from featurestore.features.framework.declaration import RESERVED_TABLES, FeatureSet
from featurestore.features.registry import BUILT_IN, built_in, parse_definition
from featurestore.models.data.cohort import Cohort, label_columns
from featurestore.models.data.matrix import LEAD
from featurestore.models.data.stored import VIEW, in_datasets, label_value
from featurestore.models.learners.base import Learner
from featurestore.models.options import BEATS_TARGET, LABEL_TARGET, TrainOptions
from featurestore.models.version import Input, ModelVersion
from featurestore.readers.leads import TWELVE_LEADS
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

WAVEFORM = "waveform"
LEAD_WAVEFORMS = "lead_waveforms"
FRAMES = "compressed"
# Of these, a model learns by default from those that its datasets have.
DEFAULT_SETS = ("af", "hrv", "stats", "rhythm", "nn", "leads", "multilead")
# A column of text with more values than this is an id or a comment.
MOST_CATEGORIES = 50
KEYS = ("dataset", "record_id", "segment")


def default_features(
    snapshot: Snapshot, datasets: Sequence[DatasetSettings], learner: Learner, target: str
) -> tuple[str, ...]:
    """Return the default sets that all the datasets have, or what the learner or target needs."""
    each_has = [feature_tables(snapshot, dataset).keys() for dataset in datasets]
    shared = sorted(set(each_has[0]).intersection(*each_has))
    if learner.input == "waveform":
        return (LEAD_WAVEFORMS if learner.takes_leads and LEAD_WAVEFORMS in shared else WAVEFORM,)
    if target == BEATS_TARGET:
        return (f"{FRAMES}.piv",)
    names = [name for name in DEFAULT_SETS if name in shared and _is_ours(snapshot, name)]
    if not names:
        raise UsageError(
            f"The dataset {','.join(each.name for each in datasets)!r} has none of the default "
            f"segment features; choose among its sets with --features: "
            f"{listed(shared) or 'it has none'}."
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
    snapshot: Snapshot, datasets: Sequence[DatasetSettings], options: TrainOptions, learner: Learner
) -> tuple[Input, ...]:
    """Return the columns that sets, `set.subset`s and `set.column`s name, with no revision yet."""
    extracted = [list(feature_tables(snapshot, dataset)) for dataset in datasets]
    columns: dict[str, list[str]] = {}
    for name in options.features:
        table, _, part = name.partition(".")
        if table == LABELS:
            columns.setdefault(table, []).append(_label_column(snapshot, part, options.target))
            continue
        for dataset, its_tables in zip(datasets, extracted, strict=True):
            if table not in its_tables:
                raise _not_extracted(snapshot, dataset, table, its_tables)
        columns.setdefault(table, []).extend(_columns(snapshot, table, part))
    own = in_datasets(dataset.name for dataset in datasets)
    inputs = tuple(
        _label_input(snapshot, own, tuple(dict.fromkeys(names)))
        if table == LABELS
        else _input(snapshot, own, table, tuple(dict.fromkeys(names)), learner)
        for table, names in columns.items()
    )
    _check_combination(snapshot, inputs, learner)
    return inputs


def require_inputs(snapshot: Snapshot, dataset: DatasetSettings, version: ModelVersion) -> None:
    """Raise unless the dataset has rows of each table that the version reads, with its columns."""
    extracted, definitions = feature_tables(snapshot, dataset), load_definitions(snapshot)
    lacking = [
        part.table
        for part in version.feature_inputs
        if part.table not in extracted
        or not set(part.columns) <= set(snapshot.schema(part.table).names)
    ]
    if lacking:
        raise NotFoundError(
            f"{version.reference} needs {listed(lacking)}, which the dataset {dataset.name!r} "
            f"lacks; run {extract_command(dataset, lacking)} first."
        )
    for part in version.lineage.inputs:
        if part.is_labels:
            _require_labels(snapshot, dataset, version, part)
        elif definitions.get(part.table) != part.definition:
            raise FeatureStoreError(
                f"{version.reference} learned from {part.definition or part.table}, and the table "
                f"now holds {definitions.get(part.table, 'another set')}; train it again."
            )
        elif part.leads:
            found = _leads(snapshot, in_datasets([dataset.name]), part.table)
            if absent := [lead for lead in part.leads if lead not in found]:
                _warn(
                    f"{version.reference} learned from the leads {listed(absent)}, which "
                    f"{dataset.name!r} lacks, so its predictions may be worse."
                )


def fewest_leads(cohort: Cohort, inputs: Sequence[Input]) -> int:
    """Return how many leads every usable case has, if the inputs are of several; else 0."""
    by_lead = next((part for part in inputs if part.leads), None)
    if by_lead is None:
        return 2 if any(part.table == "multilead" for part in inputs) else 0
    counts = cohort.snapshot.sql(
        f"""SELECT min(leads) FROM (
            SELECT count(*) AS leads FROM {identifier(by_lead.table)}
            SEMI JOIN cases USING ({", ".join(KEYS)}) GROUP BY {", ".join(KEYS)})""",
        inputs={"cases": cohort.cases.select(KEYS)},
    )
    return counts[0][0].as_py() or 0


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
    if base not in BUILT_IN:
        return None
    # A user's set may be older than ours of that name.
    declared = built_in(base)
    return declared if set(snapshot.schema(table).names) <= set(declared.schema.names) else None


def _is_ours(snapshot: Snapshot, table: str) -> bool:
    """Return whether a table with a built-in name is that set, and not a user's older one."""
    return table not in load_definitions(snapshot) and _declaration(snapshot, table) is not None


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


def _input(
    snapshot: Snapshot, own: str, table: str, columns: tuple[str, ...], learner: Learner
) -> Input:
    if not columns:
        raise FeatureStoreError(f"The table {table} has no numbers to learn from; leave it out.")
    is_waveform, grain = learner.input == "waveform", snapshot.tables[table].grain
    if grain == "episode":
        raise UsageError(
            f"The rows of {table} belong to no one segment; learn from their counts in summary."
        )
    return Input(
        table=table,
        grain=grain,
        revision="",
        definition=load_definitions(snapshot).get(table),
        columns=columns,
        widths=tuple(1 if is_waveform else _width(snapshot, table, name) for name in columns),
        is_waveform=is_waveform,
        leads=_leads(snapshot, own, table) if grain == LEAD else (),
    )


def _leads(snapshot: Snapshot, own: str, table: str) -> tuple[str, ...]:
    """Return the leads that have rows: the standard ones in their order, then any others."""
    rows = snapshot.sql(f"SELECT DISTINCT {LEAD} FROM {identifier(table)} WHERE {own}")
    found = set(rows[0].to_pylist())
    others = sorted(found.difference(TWELVE_LEADS))
    return tuple(lead for lead in (*TWELVE_LEADS, *others) if lead in found)


def _label_column(snapshot: Snapshot, name: str, target: str) -> str:
    if name in (target, LABEL_TARGET):
        raise UsageError(f"{LABELS}.{name} as an input would leak the target; leave it out.")
    known = [column for column in label_columns(snapshot) if column not in (target, LABEL_TARGET)]
    if not name:
        raise UsageError(
            f"Name each column of the {LABELS} that is an input, as in {LABELS}.age; "
            f"there are {listed(known) or 'none'}."
        )
    if name not in known:
        raise NotFoundError(unknown(f"column of the {LABELS} named", name, known))
    return name


def _label_input(snapshot: Snapshot, own: str, columns: tuple[str, ...]) -> Input:
    """Return columns of the labels as an input. Text gets a column for each of its values."""
    categories = {}
    for name in columns:
        values = _label_values(snapshot, own, name)
        if not values:
            raise FeatureStoreError(f"{LABELS}.{name} is empty for these recordings; leave it out.")
        if all(values.values()):
            continue
        if len(values) > MOST_CATEGORIES:
            raise UsageError(
                f"{LABELS}.{name} holds text with {len(values):,} different values, and an input "
                f"may have {MOST_CATEGORIES}; leave it out, or make numbers of it."
            )
        categories[name] = sorted(values)
    widths = tuple(len(categories[name]) if name in categories else 1 for name in columns)
    return Input(LABELS, "segment", "", None, columns, widths, categories=categories)


def _label_values(snapshot: Snapshot, own: str, column: str) -> dict[str, bool]:
    """Return each value that a column of the labels has, and whether it is a number."""
    text, number = (label_value(snapshot, column, as_text) for as_text in (True, False))
    rows = snapshot.sql(
        f"SELECT DISTINCT {text}, {number} IS NOT NULL FROM {VIEW} "
        f"WHERE {own} AND {text} IS NOT NULL"
    )
    return dict(zip(*(each.to_pylist() for each in rows.columns), strict=True))


def _require_labels(
    snapshot: Snapshot, dataset: DatasetSettings, version: ModelVersion, part: Input
) -> None:
    for name in part.columns:
        own, known = in_datasets([dataset.name]), part.categories.get(name)
        values = _label_values(snapshot, own, name) if name in label_columns(snapshot) else {}
        if not values:
            raise NotFoundError(
                f"{version.reference} needs {LABELS}.{name}, which {dataset.name!r} lacks; add it "
                f"with `featurestore label FILE --dataset {dataset.name}`."
            )
        others = values.keys() - known if known else [text for text in values if not values[text]]
        if others:
            _warn(
                f"{version.reference} knows {LABELS}.{name} as {listed(known or ['numbers'])}, so "
                f"it takes {listed(map(repr, sorted(others)))} in {dataset.name!r} for null."
            )


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=3)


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
    if learner.input == "waveform" and len(inputs[0].leads) > 1 and not learner.takes_leads:
        raise UsageError(f"{learner.name} learns from one lead; use --features {WAVEFORM}.")
    if learner.input == "waveform" and not (len(kinds) == 1 and pa.types.is_list(kinds[0])):
        raise UsageError(
            f"{learner.name} learns from one waveform, not from features; "
            f"use --features {WAVEFORM}, or another --learner."
        )
