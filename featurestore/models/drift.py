"""Drift: whether new recordings still look like those that a model learned from."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from featurestore.errors import counted
from featurestore.extraction.datasets import choose_dataset
from featurestore.models.cohort import SUBJECT_KEY, Coded, stored_rows
from featurestore.models.predictor import Predictor, load_predictor
from featurestore.models.selection import require_inputs
from featurestore.models.shifts import Sample, Shift, find_shifts
from featurestore.models.splits import SPLITS, TRAIN
from featurestore.models.version import ModelVersion
from featurestore.store.change import Change
from featurestore.store.manifest import Artifact
from featurestore.store.quoting import literal

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog
    from featurestore.store.snapshot import Snapshot

# With fewer, not even samples that share no value would differ significantly.
FEWEST_SUBJECTS = 10
# A sample this large finds every shift that is large enough to raise an alarm.
MOST_SEGMENTS = 3000
# What a model keeps of its checks, for the report.
CHECKS_KEPT = 60
SHIFTS_KEPT = 20
CHECKS_FILE = "checks.json"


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
    chosen = choose_dataset(snapshot, dataset or version.dataset)
    require_inputs(snapshot, chosen, version)
    trained = snapshot.at(None).sql(
        f"SELECT dataset, record_id FROM {SPLITS} "
        "WHERE model = ? AND model_version = ? AND side = ?",
        [version.name, version.version, TRAIN],
    )
    new = _new_recordings(snapshot, chosen.name, trained, since)
    segments = _sampled_segments(snapshot, chosen.name, new, where)
    drift = Drift(
        model=version.reference,
        dataset=chosen.name,
        store_version=snapshot.version,
        checked_at=datetime.now(UTC),
        recordings=segments["recordings"][0].as_py() if len(segments) else 0,
        conclusive=len(segments["subject_key"].unique()) >= FEWEST_SUBJECTS,
    )
    if not drift.conclusive:
        return drift
    predictor, then = load_predictor(snapshot, version), snapshot.at(version.lineage.store_version)
    reference = _sampled_segments(then, version.dataset, trained, None)
    shifts = find_shifts(
        _sample(then, version.dataset, reference, version, predictor),
        _sample(snapshot, chosen.name, segments, version, predictor),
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
    snapshot: Snapshot, dataset: str, trained: pa.Table, since: Snapshot | None
) -> pa.Table:
    query = f"SELECT dataset, record_id FROM records WHERE dataset = {literal(dataset)}"
    known = {"trained": trained}
    if since is not None:
        known["checked"] = since.sql(f"{query} AND status <> 'failed'")
    left_out = "".join(f" EXCEPT SELECT dataset, record_id FROM {name}" for name in known)
    return snapshot.sql(query + left_out, inputs=known)


def _sampled_segments(
    snapshot: Snapshot, dataset: str, recordings: pa.Table, where: str | None
) -> pa.Table:
    """Return a repeatable sample of the recordings' segments, with the count of all recordings."""
    return snapshot.sql(
        f"""WITH chosen AS (
            SELECT record_id, segment, status, {SUBJECT_KEY} AS subject_key
            FROM features SEMI JOIN wanted USING (record_id)
            WHERE dataset = {literal(dataset)} AND ({where or "true"}\n))
        SELECT *, (SELECT count(DISTINCT record_id) FROM chosen) AS recordings
        FROM (SELECT * FROM chosen ORDER BY hash(record_id, segment) LIMIT {MOST_SEGMENTS})
        ORDER BY record_id, segment""",
        inputs={"wanted": recordings.select(["record_id"])},
    )


def _sample(
    snapshot: Snapshot,
    dataset: str,
    segments: pa.Table,
    version: ModelVersion,
    predictor: Predictor,
) -> Sample:
    rows = stored_rows(snapshot, dataset, segments, version.lineage.inputs)
    x = rows.inputs(slice(None))
    return Sample(
        subjects=Coded.of(segments["subject_key"]).codes,
        unusable=np.array([status != "ok" for status in segments["status"].to_pylist()]),
        answers=predictor.answer(rows).codes,
        x=x if isinstance(x, np.ndarray) else np.empty((len(x), 0), np.float32),
        segment_of_row=rows.case_of_row,
    )


def _key(model: str, dataset: str) -> str:
    return f"models/{model}/drift/{dataset}"


def _stored(snapshot: Snapshot, key: str) -> list[dict[str, Any]]:
    return json.loads(snapshot.blobs(key)[CHECKS_FILE]) if key in snapshot.artifacts else []


def _parse(fields: dict[str, Any]) -> Drift:
    fields["checked_at"] = datetime.fromisoformat(fields["checked_at"])
    fields["shifts"] = tuple(Shift(**shift) for shift in fields["shifts"])
    return Drift(**fields)
