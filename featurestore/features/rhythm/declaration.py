"""The `rhythm` set.

`typical` finds the dominant beat, `residue` what is left without it, and `beats` how each beat
departs from it; `strip` holds all three, and `contour` outlines the first. The other modules each
measure one group of columns from those.
"""

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.measures import fill
from featurestore.features.rhythm.analysis import read_strip
from featurestore.features.rhythm.families import (
    atria,
    clinical,
    conduction,
    ectopic_candidates,
    ectopy,
    intervals,
    quality,
    repolarisation,
)
from featurestore.features.rhythm.morphology.fiducials import trace
from featurestore.features.rhythm.morphology.inputs import KernelInputs, tracing_of

GROUPS = (
    clinical,
    ectopy,
    quality,
    intervals,
    ectopic_candidates,
    atria,
    conduction,
    repolarisation,
)
COLUMNS = [column for group in GROUPS for column in group.COLUMNS]
NAMES = [column.name for column in COLUMNS]
N_COLUMNS = len(COLUMNS)


def measure_rhythm(segment: Segment) -> Matrix:
    """Return every column for a segment that has a rhythm."""
    return Matrix(NAMES, _measure_groups(tracing_of(segment)))


@kernel
def _measure_groups(tracing: KernelInputs) -> Floats:
    """Return the values of the `GROUPS` in order. What can't be measured isn't finite."""
    strip = read_strip(tracing)
    outline = trace(strip.typical, tracing.inverted)
    row = np.empty(N_COLUMNS)
    rest = fill(row, clinical.measure(strip))
    rest = fill(rest, ectopy.measure(strip))
    rest = quality.measure(strip, rest)
    rest = intervals.measure(strip, rest)
    rest = ectopic_candidates.measure(strip, rest)
    rest = atria.measure(strip, rest)
    rest = conduction.measure(outline, strip.typical, rest)
    repolarisation.measure(outline, strip.typical, rest)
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
