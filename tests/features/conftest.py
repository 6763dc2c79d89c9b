import numpy as np
import pytest

from featurestore import compute_features
from featurestore.features.framework.recording import InMemory
from featurestore.features.framework.runner import Batch, Work
from featurestore.features.framework.segment import Segment
from featurestore.signal.multilead.leads import NO_LEADS
from featurestore.signal.simulation import TWELVE_LEADS


@pytest.fixture(scope="session")
def tables_of():
    """Run feature sets over one signal, as extraction does; any failure is raised."""

    def run(sets, signal, fs_hz=300.0, calibrated=True, leads=NO_LEADS):
        batch = Batch(sets)
        keys = {"dataset": "simulated", "record_id": "one"}
        recording = InMemory(np.asarray(signal, float), fs_hz, calibrated, leads, "II")
        [outcome] = batch.compute([Work(keys, recording)])
        if isinstance(outcome, Exception):
            raise outcome
        for error in outcome.failures.values():
            raise error
        return batch.take()

    return run


@pytest.fixture(scope="session")
def with_intervals():
    """Make a segment at 1 kHz whose R peaks are exactly these intervals apart; None is a gap."""

    def make(intervals_ms):
        steps = [3000 if interval is None else interval for interval in intervals_ms]
        beats = np.cumsum([500, *steps])
        time_ms = np.arange(beats[-1] + 500)
        signal = 1e-12 * (time_ms % 2)
        for beat in beats:
            signal[beat - 60 : beat + 61] += np.exp(-0.5 * (np.arange(-60, 61) / 10) ** 2)
        for beat, interval in zip(beats, intervals_ms, strict=False):
            if interval is None:
                signal[beat + 1000 : beat + 2000] = np.nan
        segment = Segment(signal, 1000, beats=beats)
        segment.r_positions = beats.astype(float)
        segment.unusable_spans = np.empty((0, 3), np.int64)
        return segment

    return make


@pytest.fixture(scope="session")
def twelve():
    """Compute `leads` by lead, and the row of `multilead`, of samples × leads."""

    def run(signal, fs_hz=500.0, names=TWELVE_LEADS):
        tables = compute_features(signal, fs_hz, "leads,multilead", leads=names)
        by_lead = {row["lead"]: row for row in tables["leads"].to_pylist()}
        return by_lead, tables["multilead"].to_pylist()[0]

    return run
