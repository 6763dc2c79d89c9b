"""What the report says of each dataset. SQL does the counting, so size costs little."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from markupsafe import Markup

from featurestore.datasets.view import view_columns
from featurestore.features.framework.status import Status
from featurestore.reports import charts
from featurestore.reports.style import colours
from featurestore.store.format.schemas import description
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# What a clinician looks at first. The features that matter most to models follow.
CLINICAL_TITLES = {
    "rhythm.heart_rate_bpm": "Heart rate, beats a minute",
    "nn.nn_rmssd_ms": "RMSSD of NN intervals, ms",
    "hrv.rmssd_ms": "RMSSD of all intervals, ms",
    "rhythm.pr_interval_ms": "PR interval, ms",
    "rhythm.qrs_duration_ms": "QRS duration, ms",
    "rhythm.qtc_fridericia_ms": "QTc (Fridericia), ms",
    "rhythm.signal_quality_ratio": "Signal quality",
}
MOST_FEATURES = 9
MOST_CLASSES = 12
MOST_CAUSES = 12
PERCENTILES = [0.05, 0.25, 0.5, 0.75, 0.95]


@dataclass(frozen=True)
class FeatureChart:
    """One feature's distribution in each class."""

    title: str
    description: str
    svg: Markup


@dataclass(frozen=True)
class DatasetSection:
    """A dataset's counts, its commonest labels, and rows of `cause, recordings, example`.

    A label's row holds `label`, its `segments`, and how many `classes` there are in all.
    """

    name: str
    counts: dict[str, Any]
    labels: list[dict[str, Any]]
    failures: list[dict[str, Any]]
    features: list[FeatureChart]


def dataset_section(snapshot: Snapshot, dataset: str, important: Sequence[str]) -> DatasetSection:
    """Return the section of a dataset. `important` names features as `table.column`."""
    (counts,) = snapshot.sql(
        f"""SELECT count(*) AS recordings, count(DISTINCT subject_id) AS subjects,
            coalesce(sum(duration_s), 0) / 3600 AS hours,
            count(*) FILTER (status = '{Status.UNUSABLE}') AS unusable,
            count(*) FILTER (status = '{Status.FAILED}') AS failed
        FROM records WHERE dataset = ?""",
        [dataset],
    ).to_pylist()
    labels = snapshot.sql(
        f"""SELECT label, count(*) AS segments, count(label) OVER () AS classes
        FROM features WHERE dataset = ? GROUP BY 1
        QUALIFY label IS NULL
            OR row_number() OVER (ORDER BY label IS NULL, segments DESC, label) <= {MOST_CLASSES}
        ORDER BY label IS NULL, segments DESC, label""",
        [dataset],
    ).to_pylist()
    failures = snapshot.sql(
        "SELECT error_kind AS cause, count(*) AS recordings, min(error) AS example FROM records "
        f"WHERE dataset = ? AND status = '{Status.FAILED}' "
        f"GROUP BY 1 ORDER BY 2 DESC LIMIT {MOST_CAUSES}",
        [dataset],
    ).to_pylist()
    shown = [row["label"] for row in labels if row["label"] is not None]
    features = _feature_charts(snapshot, dataset, shown, [*CLINICAL_TITLES, *important])
    return DatasetSection(dataset, counts, labels, failures, features)


def description_of(snapshot: Snapshot, feature: str) -> str:
    """Return what a feature, named `table.column`, measures; nothing if the store lacks it."""
    # A model's input may go on to name a lead, an item or a value: "leads.st_j_mv in V2".
    table, _, column = re.split(r"[ \[]", feature)[0].partition(".")
    if table not in snapshot.tables or column not in (schema := snapshot.schema(table)).names:
        return ""
    return description(schema.field(column))


def _feature_charts(
    snapshot: Snapshot, dataset: str, classes: Sequence[str], wanted: Sequence[str]
) -> list[FeatureChart]:
    in_view = {
        f"{table}.{column}": name
        for table, columns in view_columns(snapshot).items()
        for column, name in columns.items()
    }
    features = [feature for feature in dict.fromkeys(wanted) if feature in in_view][:MOST_FEATURES]
    if not features:
        return []
    selects = ", ".join(
        f"quantile_cont({identifier(in_view[feature])}::DOUBLE, {PERCENTILES}) "
        f"AS {identifier(feature)}"
        for feature in features
    )
    group = "label" if classes else "'all'"
    query = f"SELECT {group} AS class, {selects} FROM features WHERE dataset = ? GROUP BY 1"
    by_class = {row["class"]: row for row in snapshot.sql(query, [dataset]).to_pylist()}
    rows = [by_class[name] for name in classes or by_class]
    colour_of = colours([row["class"] for row in rows])
    return [
        FeatureChart(
            CLINICAL_TITLES.get(feature, feature),
            description_of(snapshot, feature),
            charts.boxes(measured, colour_of),
        )
        for feature in features
        if (measured := {row["class"]: row[feature] for row in rows if row[feature]})
    ]
