"""Real inputs of a model, on which another form of it can be checked."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from featurestore.models.cohort import stored_rows
from featurestore.models.learners.inputs import Inputs, Waveforms
from featurestore.models.rows import finest_table
from featurestore.models.version import ModelVersion
from featurestore.store.quoting import identifier, literal

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# All of a dataset like CinC 2017, and seconds of work. A network takes far longer for one.
MOST_ROWS = 10_000
MOST_WAVEFORMS = 100
# Stands in where every recording has been erased: ten seconds at the usual rate of waveforms.
STAND_IN_SAMPLES = 1000


def sample_inputs(snapshot: Snapshot, version: ModelVersion) -> Inputs:
    """Return inputs from all over the dataset, as it was when the version was trained on it."""
    inputs = version.lineage.inputs
    most = MOST_WAVEFORMS if inputs[0].is_waveform else MOST_ROWS
    pinned = snapshot.at(version.lineage.store_version)
    in_dataset = f"dataset = {literal(version.dataset)}"
    cases = pinned.sql(
        f"""FROM (
            SELECT DISTINCT record_id, segment, 'ok' AS status FROM (
                SELECT record_id, segment FROM {identifier(finest_table(inputs)[0])}
                WHERE {in_dataset} ORDER BY hash(record_id, segment) LIMIT {most}))
        ORDER BY record_id, segment"""
    )
    if len(cases):
        return stored_rows(pinned, version.dataset, cases, inputs).x
    if inputs[0].is_waveform:
        return Waveforms.of([np.sin(np.arange(STAND_IN_SAMPLES))])
    return np.zeros((1, len(version.lineage.columns)), np.float32)
