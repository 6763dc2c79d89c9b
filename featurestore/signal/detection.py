"""The default beat detector."""

from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.pan_tompkins import pan_tompkins
from featurestore.signal.searches import remove_baseline


def detect_beats(signal: Floats, fs_hz: float, stretches: Indices | None = None) -> Indices:
    """Return the sample index of each beat's R peak, in rising order. None lies in a gap.

    A caller that has bridged the gaps already passes that signal and its usable stretches.
    """
    if stretches is None:
        stretches = usable_stretches(signal, float(fs_hz))
        signal = bridge_gaps(signal, stretches)
    levelled = remove_baseline(signal, fs_hz)
    if (levelled**3).sum() < 0:
        levelled = -levelled
    beats = pan_tompkins(levelled, fs_hz)
    return beats[stretch_numbers(beats, stretches) >= 0]
