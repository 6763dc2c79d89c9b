"""From a recording's predictions, segment by segment, to its episodes of AF and its AF burden."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from featurestore.errors import UsageError, listed, unknown
from featurestore.features.framework.status import Status
from featurestore.models.version import ModelVersion

# What CinC 2017, WFDB annotations, PTB-XL, SNOMED CT and people call it, in lower case.
AF_NAMES = ("af", "afib", "atrial fibrillation", "atrial_fibrillation", "164889003", "a")

SUMMARY_SCHEMA = pa.schema(
    [
        ("record_id", pa.string()),
        ("duration_s", pa.float64()),
        ("analysed_s", pa.float64()),
        ("af_s", pa.float64()),
        ("af_burden_percent", pa.float64()),
        ("af_episode_count", pa.int32()),
        ("longest_af_episode_s", pa.float64()),
        ("af_episodes", pa.list_(pa.struct([("start_s", pa.float64()), ("end_s", pa.float64())]))),
        ("status", pa.string()),
        ("error", pa.string()),
    ]
)

Segment = dict[str, Any]


def af_class(version: ModelVersion, asked: str | None) -> str:
    """Return the class that means AF: the one asked for, or else one with a usual name."""
    if not version.classes:
        raise UsageError(
            f"--summary needs a class for AF, and {version.reference} is a regression."
        )
    if asked is not None:
        if asked not in version.classes:
            raise UsageError(unknown(f"class of {version.reference} named", asked, version.classes))
        return asked
    by_lower_case = {name.lower(): name for name in version.classes}
    for name in AF_NAMES:
        if name in by_lower_case:
            return by_lower_case[name]
    raise UsageError(
        f"Say with --af-label which class of {version.reference} is atrial fibrillation: "
        f"{listed(version.classes)}."
    )


def summarise(predictions: pa.Table, af_label: str, noise_label: str | None) -> pa.Table:
    """Return a row for each recording of `predict`'s predictions, which are in order of time.

    Noise and unpredicted segments aren't analysed: they count neither as AF nor against it, and
    they end an episode, since nothing is known of them.
    """
    columns = ["record_id", "start_s", "duration_s", "label", "status", "error"]
    if "labels" in predictions.column_names:
        columns.append("labels")
    segments = (
        row for batch in predictions.select(columns).to_batches() for row in batch.to_pylist()
    )
    recordings = itertools.groupby(segments, operator.itemgetter("record_id"))
    rows = [_summary(list(own), af_label, noise_label) for _, own in recordings]
    return pa.Table.from_pylist(rows, SUMMARY_SCHEMA)


def _summary(segments: Sequence[Segment], af_label: str, noise_label: str | None) -> dict[str, Any]:
    if segments[0]["status"] == Status.FAILED:
        return segments[0]
    for row in segments:
        if (labels := row.get("labels")) is not None:
            others = (label for label in labels if label != af_label)
            row["label"] = af_label if af_label in labels else next(others, "")
    analysed_s = sum(
        row["duration_s"] for row in segments if row["label"] not in (None, noise_label)
    )
    episodes = list(_episodes(segments, af_label))
    lengths_s = [episode["end_s"] - episode["start_s"] for episode in episodes]
    return {
        "record_id": segments[0]["record_id"],
        "duration_s": sum(row["duration_s"] for row in segments),
        "analysed_s": analysed_s,
        "af_s": sum(lengths_s),
        "af_burden_percent": min(100 * sum(lengths_s) / analysed_s, 100) if analysed_s else None,
        "af_episode_count": len(episodes),
        "longest_af_episode_s": max(lengths_s, default=None),
        "af_episodes": episodes,
        "status": Status.OK
        if any(row["status"] == Status.OK for row in segments)
        else Status.UNUSABLE,
    }


def _episodes(segments: Sequence[Segment], af_label: str) -> Iterator[dict[str, float]]:
    for label, run in itertools.groupby(segments, operator.itemgetter("label")):
        if label == af_label:
            rows = list(run)
            end_s = rows[-1]["start_s"] + rows[-1]["duration_s"]
            yield {"start_s": rows[0]["start_s"], "end_s": end_s}
