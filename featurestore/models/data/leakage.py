"""Leakage: the rows that are of the same person or the same signal as others, whatever their ids.

Two recordings have the same signal if their samples have one hash, or their files the same bytes.
Unusable ones never do: no model learns from them, and all flat lines are alike.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import scipy  # It loads scipy.sparse on first use.

from featurestore.datasets.schema import RECORDS
from featurestore.features.framework.status import Status
from featurestore.models.data.matrix import EncodedLabels, integers, names_of
from featurestore.models.tasks import Mask

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

SIGNAL_HASH = "signal_hash"
RECORD_KEY = ["dataset", "record_id"]


@dataclass(frozen=True)
class Overlap:
    """What each case has in common with some recordings: it is of one, or shares that with one."""

    recording: Mask
    subject: Mask
    signal: Mask

    @property
    def any(self) -> Mask:
        """Which cases have anything in common with them."""
        return self.recording | self.subject | self.signal


def group_keys(snapshot: Snapshot, cases: pa.Table) -> pa.Array | pa.ChunkedArray:
    """Return each case's `subject_key`, or the least of those that a shared signal joins it to."""
    links = snapshot.sql(
        f"""SELECT subject_key, min(subject_key) OVER (PARTITION BY signal) AS least
        FROM (SELECT DISTINCT * FROM cases) JOIN ({_signals(snapshot)}) USING (dataset, record_id)
        QUALIFY subject_key <> least""",
        inputs={"cases": cases.select([*RECORD_KEY, "subject_key"])},
    )
    if not len(links):
        return cases["subject_key"]
    keys, ends = np.unique(np.array(list(links.to_pydict().values()), object), return_inverse=True)
    graph = scipy.sparse.coo_array((np.ones(len(links)), ends.reshape(2, -1)), (len(keys),) * 2)
    _, component = scipy.sparse.csgraph.connected_components(graph, directed=False)
    least = keys[np.unique(component, return_index=True)[1]][component]
    joined = dict(zip(keys, least, strict=True))
    subjects = EncodedLabels.of(cases["subject_key"])
    return names_of(subjects.codes, [joined.get(key, key) for key in subjects.names])


def identities(snapshots: Iterable[Snapshot], recordings: pa.Table) -> pa.Table:
    """Return the recordings with each subject and signal that they have, or had in a snapshot."""
    parts = [recordings.select([*RECORD_KEY, "subject_id"])]
    for snapshot in {each.version: each for each in snapshots}.values():
        parts.append(
            snapshot.sql(
                f"""SELECT dataset, record_id, subject_id, signal
                FROM {RECORDS} SEMI JOIN wanted USING (dataset, record_id)
                LEFT JOIN ({_signals(snapshot)}) USING (dataset, record_id)""",
                inputs={"wanted": recordings.select(RECORD_KEY)},
            )
        )
    return pa.concat_tables(parts, promote_options="permissive")


def overlap(snapshot: Snapshot, cases: pa.Table, known: pa.Table) -> Overlap:
    """Return what the cases, which are sorted by their keys, share with some `identities`."""
    found = snapshot.sql(
        f"""WITH copies AS (
            SELECT DISTINCT dataset, record_id, true AS is_copy
            FROM ({_signals(snapshot)}) SEMI JOIN known USING (signal))
        SELECT is_known, subject_id IN (SELECT subject_id FROM known), is_copy FROM cases
        LEFT JOIN (SELECT DISTINCT dataset, record_id, true AS is_known FROM known)
            USING (dataset, record_id)
        LEFT JOIN copies USING (dataset, record_id) ORDER BY dataset, record_id""",
        inputs={"cases": cases.select([*RECORD_KEY, "subject_id"]), "known": known},
    )
    return Overlap(*(integers(column).astype(bool) for column in found.columns))


def count_unhashed(snapshot: Snapshot, recordings: pa.Table) -> int:
    """Return how many usable recordings were extracted before their samples were hashed."""
    count: int = snapshot.sql(
        f"""SELECT count(*) FROM {RECORDS} SEMI JOIN wanted USING (dataset, record_id)
        WHERE status = '{Status.OK}' AND {_signal_hash(snapshot)} IS NULL""",
        inputs={"wanted": recordings.select(RECORD_KEY)},
    )[0][0].as_py()
    return count


def _signals(snapshot: Snapshot) -> str:
    """Return SQL for a row for each hash that a usable recording has."""
    return f"""FROM (
        SELECT dataset, record_id, unnest([
            'samples ' || {_signal_hash(snapshot)},
            'file ' || content_hash || coalesce(source_member, '')]) AS signal
        FROM {RECORDS} WHERE status = '{Status.OK}') WHERE signal IS NOT NULL"""


def _signal_hash(snapshot: Snapshot) -> str:
    return SIGNAL_HASH if SIGNAL_HASH in snapshot.schema(RECORDS).names else "NULL::VARCHAR"
