"""Drift: whether new recordings still look like those that a model learned from.

An alarm needs a difference that is both statistically significant and large enough to matter.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pyarrow as pa
import scipy  # It loads scipy.stats, which takes half a second, on first use.
from numpy.typing import NDArray

from featurestore.errors import counted, from_stored
from featurestore.features.framework.status import Status
from featurestore.models.data.cohort import SUBJECT_KEY
from featurestore.models.data.features import require_inputs
from featurestore.models.data.matrix import EncodedLabels
from featurestore.models.data.splits import TRAIN, assigned
from featurestore.models.data.stored import (
    VIEW,
    choose_datasets,
    in_datasets,
    reason_column,
    stored_rows,
)
from featurestore.models.inference.predictor import Predictor, load_predictor
from featurestore.models.tasks import Codes, Targets
from featurestore.models.version import ModelVersion
from featurestore.store.format.manifest import Artifact
from featurestore.store.transaction.change import Change

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog
    from featurestore.store.snapshot import Snapshot

# The chance of any false alarm in one check: one in three years of nightly runs.
FALSE_ALARM = 0.001
# In a large sample everything is significant, so a shift must also be this large.
SMALLEST_DISTANCE = 0.15
SMALLEST_SHARE_CHANGE = 0.05
# With fewer, not even samples that share no value would differ significantly.
FEWEST_SUBJECTS = 10
# A sample this large finds every shift that is large enough to raise an alarm.
MOST_SEGMENTS = 3000
# What a model keeps of its checks, for the report.
CHECKS_KEPT = 60
SHIFTS_KEPT = 20
CHECKS_FILE = "checks.json"


@dataclass(frozen=True)
class Shift:
    """Something that differs between a model's training set and new recordings.

    Attributes:
        kind: What was compared: a feature's values or its share of nulls, the share of unusable
            segments, the share of segments predicted as one class, or a regression's predictions.
        name: The feature, the class, or "the prediction".
        trained: The median or the share in the training set.
        new: The same in the new recordings.
        distance: From 0 to 1: the Kolmogorov-Smirnov statistic, or the change of the share.
    """

    kind: Literal["values", "nulls", "unusable", "prediction"]
    name: str
    trained: float
    new: float
    distance: float

    def __str__(self) -> str:
        if self.kind == "values":
            return f"the median of {self.name} went from {self.trained:.3g} to {self.new:.3g}"
        share = {
            "nulls": f"of nulls in {self.name}",
            "unusable": "of unusable segments",
            "prediction": f"predicted as {self.name!r}",
        }[self.kind]
        return f"the share {share} went from {self.trained:.0%} to {self.new:.0%}"


@dataclass(frozen=True)
class DriftSample:
    """Segments with a model's predictions, and the rows that it saw of the usable ones."""

    subjects: Codes
    unusable: NDArray[np.bool_]
    predicted: Targets
    x: NDArray[np.float32]
    segment_of_row: Codes


def find_shifts(
    trained: DriftSample, new: DriftSample, columns: Sequence[str], classes: Sequence[str]
) -> list[Shift]:
    """Return what has shifted, the largest first."""
    level = FALSE_ALARM / (2 * len(columns) + max(1, len(classes)) + 1)
    by_segment = _Test(trained.subjects, new.subjects, level)
    shifts = list(by_segment.shares("unusable", "", trained.unusable, new.unusable))
    for code, name in enumerate(classes):
        before, after = (
            each == code if each.ndim == 1 else each[:, code]
            for each in (trained.predicted, new.predicted)
        )
        shifts += by_segment.shares("prediction", name, before, after)
    if not classes:
        shifts += by_segment.values("the prediction", trained.predicted, new.predicted)
    by_row = _Test(
        trained.subjects[trained.segment_of_row], new.subjects[new.segment_of_row], level
    )
    for name, before, after in zip(columns, trained.x.T, new.x.T, strict=True):
        shifts += by_row.shares("nulls", name, np.isnan(before), np.isnan(after))
        shifts += by_row.values(name, before, after)
    return sorted(shifts, key=lambda shift: -shift.distance)


@dataclass(frozen=True)
class _Test:
    """Two-sample tests at one level, in which a subject's rows together count as one."""

    subjects_before: Codes
    subjects_after: Codes
    level: float

    def shares(
        self,
        kind: Literal["nulls", "unusable", "prediction"],
        name: str,
        before: NDArray[np.bool_],
        after: NDArray[np.bool_],
    ) -> Iterator[Shift]:
        if not len(before) or not len(after):
            return
        shares = np.array([before.mean(), after.mean()])
        change = float(abs(shares[1] - shares[0]))
        if change < SMALLEST_SHARE_CHANGE:
            return
        sizes = np.array([_effective(self.subjects_before), _effective(self.subjects_after)])
        if (
            scipy.stats.fisher_exact(np.rint([shares * sizes, (1 - shares) * sizes])).pvalue
            < self.level
        ):
            yield Shift(kind, name, float(shares[0]), float(shares[1]), change)

    def values(
        self, name: str, before: NDArray[np.float32], after: NDArray[np.float32]
    ) -> Iterator[Shift]:
        known_before, known_after = ~np.isnan(before), ~np.isnan(after)
        if not known_before.any() or not known_after.any():
            return
        before, after = before[known_before], after[known_after]
        distance = float(scipy.stats.ks_2samp(before, after, method="asymp").statistic)
        n = _effective(self.subjects_before[known_before])
        m = _effective(self.subjects_after[known_after])
        significant = scipy.stats.kstwobign.sf(distance * np.sqrt(n * m / (n + m))) < self.level
        if significant and distance >= SMALLEST_DISTANCE:
            yield Shift("values", name, float(np.median(before)), float(np.median(after)), distance)


def _effective(subjects: Codes) -> float:
    """Return how many independent rows these are worth, if those of one subject are all alike."""
    rows = np.bincount(subjects).astype(np.float64)
    return float(rows.sum() ** 2 / (rows**2).sum())


@dataclass(frozen=True)
class Drift:
    """How the new recordings of a dataset compare with a model version's training set.

    Attributes:
        model: The version, as `name@number`.
        dataset: The dataset of the new recordings.
        store_version: The version of the store that they were read from.
        checked_at: When they were compared.
        recordings: How many recordings were new.
        conclusive: Whether they were of enough subjects to tell anything.
        alarm: Whether anything has shifted.
        shifted: How many things have.
        shifts: The largest of them.
    """

    model: str
    dataset: str
    store_version: int
    checked_at: datetime
    recordings: int
    conclusive: bool
    alarm: bool = False
    shifted: int = 0
    shifts: tuple[Shift, ...] = ()

    def __str__(self) -> str:
        new = f"{counted(self.recordings, 'new recording')} of {self.dataset}"
        if not self.conclusive:
            return f"Too little to tell from: {new}, and it takes {FEWEST_SUBJECTS} subjects."
        if not self.alarm:
            return f"{new} look like the training set of {self.model}."
        return (
            f"{new} differ from the training set of {self.model} in "
            f"{counted(self.shifted, 'way')}; above all, {self.shifts[0]}."
        )


def check_drift(
    snapshot: Snapshot,
    version: ModelVersion,
    dataset: str | None = None,
    *,
    where: str | None = None,
    since: Snapshot | None = None,
) -> Drift:
    """Compare a version's training set with the other recordings, less those in `since`."""
    chosen = choose_datasets(snapshot, dataset or version.dataset)
    for each in chosen:
        require_inputs(snapshot, each, version)
    names = [each.name for each in chosen]
    trained = assigned(snapshot, version.name, TRAIN, version=version.version)
    segments = _sampled_segments(snapshot, _new_recordings(snapshot, names, trained, since), where)
    drift = Drift(
        model=version.reference,
        dataset=",".join(names),
        store_version=snapshot.version,
        checked_at=datetime.now(UTC),
        recordings=segments["recordings"][0].as_py() if len(segments) else 0,
        conclusive=len(segments["subject_key"].unique()) >= FEWEST_SUBJECTS,
    )
    if not drift.conclusive:
        return drift
    predictor, then = load_predictor(snapshot, version), snapshot.at(version.lineage.store_version)
    reference = _sampled_segments(then, trained, None)
    shifts = find_shifts(
        _sample(then, reference, version, predictor),
        _sample(snapshot, segments, version, predictor),
        [] if version.lineage.inputs[0].is_waveform else version.lineage.columns,
        version.classes,
    )
    return replace(drift, alarm=bool(shifts), shifted=len(shifts), shifts=(*shifts[:SHIFTS_KEPT],))


def watch_drift(catalog: Catalog, version: ModelVersion, dataset: str) -> Drift:
    """Check the recordings that came since the model's last check, and keep the result.

    While they are too few to tell from, nothing is kept, so that they count again next time.
    """
    snapshot = catalog.snapshot()
    earlier = [check for check in checks(snapshot, version.name) if check.dataset == dataset]
    since = snapshot.at(earlier[-1].store_version) if earlier else None
    drift = check_drift(snapshot, version, dataset, since=since)

    def build(newest: Snapshot) -> Change:
        kept = [*_stored(newest, _key(version.name, dataset)), asdict(drift)][-CHECKS_KEPT:]
        text = json.dumps(kept, default=datetime.isoformat)
        # Pinned, so that the next check can tell what is new.
        log = Artifact(description={}, blobs={CHECKS_FILE: text.encode()}, pins=drift.store_version)
        return Change(
            artifacts={_key(version.name, dataset): log},
            summary={"model": drift.model, "dataset": dataset, "shifted": drift.shifted},
        )

    if drift.conclusive:
        catalog.commit("drift", build)
    return drift


def checks(snapshot: Snapshot, model: str) -> list[Drift]:
    """Return the checks that jobs have kept for a model, oldest first."""
    keys = [key for key in snapshot.artifacts if key.startswith(_key(model, ""))]
    found = [_parse(fields) for key in keys for fields in _stored(snapshot, key)]
    return sorted(found, key=lambda check: check.store_version)


def _new_recordings(
    snapshot: Snapshot, datasets: Sequence[str], trained: pa.Table, since: Snapshot | None
) -> pa.Table:
    query = f"SELECT dataset, record_id FROM records WHERE {in_datasets(datasets)}"
    known = {"trained": trained}
    if since is not None:
        known["checked"] = since.sql(f"{query} AND status <> '{Status.FAILED}'")
    left_out = "".join(f" EXCEPT SELECT dataset, record_id FROM {name}" for name in known)
    return snapshot.sql(query + left_out, inputs=known)


def _sampled_segments(snapshot: Snapshot, recordings: pa.Table, where: str | None) -> pa.Table:
    """Return a repeatable sample of the recordings' segments, with the count of all recordings."""
    return snapshot.sql(
        f"""WITH chosen AS (
            SELECT dataset, record_id, segment, status, {reason_column(snapshot, VIEW)},
                {SUBJECT_KEY} AS subject_key
            FROM {VIEW} SEMI JOIN wanted USING (dataset, record_id)
            WHERE {in_datasets(recordings["dataset"].unique().to_pylist())}
                AND ({where or "true"}\n))
        SELECT *, (SELECT count(DISTINCT (dataset, record_id)) FROM chosen) AS recordings
        FROM (SELECT * FROM chosen ORDER BY hash(record_id, segment) LIMIT {MOST_SEGMENTS})
        ORDER BY dataset, record_id, segment""",
        inputs={"wanted": recordings.select(["dataset", "record_id"])},
    )


def _sample(
    snapshot: Snapshot,
    segments: pa.Table,
    version: ModelVersion,
    predictor: Predictor,
) -> DriftSample:
    rows = stored_rows(snapshot, segments, version.lineage.inputs)
    x = rows.inputs(slice(None))
    return DriftSample(
        subjects=EncodedLabels.of(segments["subject_key"]).codes,
        unusable=np.array([status != Status.OK for status in segments["status"].to_pylist()]),
        predicted=predictor.predict(rows).targets,
        x=x if isinstance(x, np.ndarray) else np.empty((len(x), 0), np.float32),
        segment_of_row=rows.case_of_row,
    )


def _key(model: str, dataset: str) -> str:
    return f"models/{model}/drift/{dataset}"


def _stored(snapshot: Snapshot, key: str) -> list[dict[str, Any]]:
    return json.loads(snapshot.blobs(key)[CHECKS_FILE]) if key in snapshot.artifacts else []


def _parse(fields: dict[str, Any]) -> Drift:
    fields["checked_at"] = datetime.fromisoformat(fields["checked_at"])
    fields["shifts"] = tuple(
        from_stored(Shift, shift, "A drift check") for shift in fields["shifts"]
    )
    return from_stored(Drift, fields, "A drift check")
