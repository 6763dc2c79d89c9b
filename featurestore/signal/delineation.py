"""The default delineator."""

from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.filters import bandpass
from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.peaks import is_inverted
from featurestore.signal.slopes import delineate_by_slope
from featurestore.signal.waves import Waves


def delineate(
    signal: Floats, fs_hz: float, beats: Indices, stretches: Indices | None = None
) -> Waves:
    """Return the waves of each beat of an unfiltered signal of either polarity."""
    if stretches is None:
        signal = bridge_gaps(signal, usable_stretches(signal, float(fs_hz)))
    filtered = bandpass(signal, fs_hz, 1.5, 50.0, 3)
    inverted = is_inverted(signal, float(fs_hz), beats)
    return delineate_by_slope(-filtered if inverted else filtered, fs_hz, beats)
