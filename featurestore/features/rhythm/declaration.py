"""The `rhythm` set.

`typical` finds the dominant beat, `residue` what is left without it, and `beats` how each beat
departs from it; `strip` holds all three, and `contour` outlines the first. The other modules each
measure one group of columns from those.
"""

import numpy as np

from featurestore.features.declaration import FeatureSet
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
from featurestore.features.rows import Matrix
from featurestore.features.segment import Segment

STRIP_GROUPS = (clinical, ectopy, quality, intervals, suspects, atria)
OUTLINE_GROUPS = (conduction, recovery)
COLUMNS = [column for group in STRIP_GROUPS + OUTLINE_GROUPS for column in group.COLUMNS]
NAMES = [column.name for column in COLUMNS]


# What can't be measured comes out as NaN or infinity, and both are stored as null.
@np.errstate(all="ignore")
def measure_rhythm(segment: Segment) -> Matrix:
    """Return every column for a segment that has a rhythm."""
    strip = read_strip(segment)
    outline = trace(strip.typical, segment.inverted)
    values: list[float] = []
    for group in STRIP_GROUPS:
        values += group.measure(strip)
    for group in OUTLINE_GROUPS:
        values += group.measure(outline, strip.typical)
    return Matrix(NAMES, np.array(values))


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
