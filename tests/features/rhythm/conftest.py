import pytest

from featurestore.features.framework.segment import Segment
from featurestore.features.rhythm.declaration import measure_rhythm


@pytest.fixture(scope="session")
def rhythm_of():
    """Measure a signal, by default at the simulator's rate. NaN stands for null."""

    def measure(signal, fs_hz=300.0, beats=None):
        values = measure_rhythm(Segment(signal, fs_hz, beats=beats))
        return dict(zip(values.names, values.array.tolist(), strict=True))

    return measure
