import numpy as np
import pytest

from featurestore.features.framework.segment import Segment
from featurestore.features.rhythm.declaration import measure_rhythm


@pytest.fixture(scope="session")
def rhythm_of():
    """Measure a signal, by default at the simulator's rate. NaN stands for null."""

    def measure(signal, fs_hz=300.0, beats=None):
        segment = Segment(signal, fs_hz, beats=beats)
        if beats is not None:  # Such signals are drawn to test one thing, and needn't pass for ECG.
            segment.unusable_spans = np.empty((0, 3), np.int64)
        values = measure_rhythm(segment)
        return dict(zip(values.names, values.array.tolist(), strict=True))

    return measure
