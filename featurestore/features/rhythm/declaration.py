"""The `rhythm` set.

`typical` finds the dominant beat, `residue` what is left without it, and `beats` how each beat
departs from it; `strip` holds all three, and `contour` outlines the first. The other modules each
measure one group of columns from those.
"""

import numpy as np

from featurestore.features.declaration import FeatureSet
from featurestore.features.measures import fill
from featurestore.features.rhythm import (
    atria,
    clinical,
    conduction,
    ectopy,
    intervals,
    quality,
    recovery,
    suspects,
)
from featurestore.features.rhythm.contour import trace
from featurestore.features.rhythm.strip import read_strip
from featurestore.features.rhythm.tracing import Tracing, tracing_of
from featurestore.features.rows import Matrix
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel

GROUPS = (clinical, ectopy, quality, intervals, suspects, atria, conduction, recovery)
COLUMNS = [column for group in GROUPS for column in group.COLUMNS]
NAMES = [column.name for column in COLUMNS]
N_COLUMNS = len(COLUMNS)


def measure_rhythm(segment: Segment) -> Matrix:
    """Return every column for a segment that has a rhythm."""
    return Matrix(NAMES, _measure_groups(tracing_of(segment)))


@kernel
def _measure_groups(tracing: Tracing) -> Floats:
    """Return the values of the `GROUPS` in order. What can't be measured isn't finite."""
    strip = read_strip(tracing)
    outline = trace(strip.typical, tracing.inverted)
    row = np.empty(N_COLUMNS)
    rest = fill(row, clinical.measure(strip))
    rest = fill(rest, ectopy.measure(strip))
    rest = quality.measure(strip, rest)
    rest = intervals.measure(strip, rest)
    rest = suspects.measure(strip, rest)
    rest = atria.measure(strip, rest)
    rest = conduction.measure(outline, strip.typical, rest)
    recovery.measure(outline, strip.typical, rest)
    return row


RHYTHM = FeatureSet(
    name="rhythm",
    version=1,
    description=(
        "What a cardiologist reads from a strip: rate and intervals, ectopic beats, signal "
        "quality, regularity, atrial activity and the shape of the beat. The typical beat is a "
        "noise-weighted average of the dominant kind, from 0.5 to 40 Hz. The expected interval is "
        "the median of the nine nearest between beats of usual shape."
    ),
    columns=COLUMNS,
    function=measure_rhythm,
)
