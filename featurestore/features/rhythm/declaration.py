"""The `rhythm` set.

`typical` finds the dominant beat, `residue` what is left without it, and `strip` how each beat
departs from it. The other modules read their measures from those three.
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
from featurestore.features.rhythm.contour import Contour
from featurestore.features.rhythm.measure import read_all
from featurestore.features.rhythm.strip import read_strip
from featurestore.features.segment import Segment

MEASURES = (
    *clinical.MEASURES,
    *ectopy.COUNTS,
    *quality.MEASURES,
    *intervals.MEASURES,
    *suspects.MEASURES,
    *atria.MEASURES,
    *conduction.MEASURES,
    *recovery.MEASURES,
)


# What can't be measured comes out as NaN or infinity, and both are stored as null.
@np.errstate(all="ignore")
def measure_rhythm(segment: Segment) -> dict[str, float]:
    """Return every measure of a segment that has a rhythm."""
    strip = read_strip(segment)
    beats, contour = ectopy.Ectopy(strip), Contour(strip.typical)
    return {
        **read_all(clinical.MEASURES, clinical.Report(strip)),
        **read_all(ectopy.COUNTS, beats),
        **read_all(quality.MEASURES, quality.Quality(strip)),
        **intervals.summarise(strip),
        **suspects.portray(beats),
        **read_all(atria.MEASURES, atria.Atria(strip)),
        **read_all(conduction.MEASURES, contour),
        **read_all(recovery.MEASURES, contour),
    }


RHYTHM = FeatureSet(
    name="rhythm",
    version=1,
    description=(
        "What a cardiologist reads from a strip: rate and intervals, ectopic beats, signal "
        "quality, regularity, atrial activity and the shape of the beat. The typical beat is a "
        "noise-weighted average of the dominant kind, from 0.5 to 40 Hz. The expected interval is "
        "the median of the nine nearest between beats of usual shape."
    ),
    columns=[each.column for each in MEASURES],
    function=measure_rhythm,
)
