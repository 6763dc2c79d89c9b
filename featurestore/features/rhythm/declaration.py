"""The `rhythm` set: each group of measures, and the subject that it reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from featurestore.features.declaration import FeatureSet
from featurestore.features.rhythm import atria, clinical, ectopy, intervals, morphology, quality
from featurestore.features.rhythm.contour import trace
from featurestore.features.rhythm.measure import Measure
from featurestore.features.rhythm.strip import read_strip
from featurestore.features.segment import Segment

GROUPS: Sequence[Sequence[Measure[Any]]] = (
    clinical.MEASURES,
    ectopy.COUNTS,
    quality.MEASURES,
    quality.WANDER,
    quality.MOTION,
    quality.MUSCLE,
    quality.CLUTTER,
    intervals.DETECTED,
    intervals.NORMAL,
    intervals.QUIET,
    ectopy.EARLIEST,
    ectopy.ATRIAL,
    ectopy.VENTRICULAR,
    ectopy.ODDEST,
    ectopy.LATEST,
    atria.MEASURES,
    morphology.MEASURES,
)


def measure_rhythm(segment: Segment) -> dict[str, float]:
    """Return every measure of a segment that has a rhythm; NaN where it can't be made."""
    with np.errstate(all="ignore"):
        strip = read_strip(segment)
        evidence = ectopy.Ectopy(strip)
        noise = strip.noise
        subjects = (
            clinical.Report(strip),
            evidence,
            quality.Quality(strip),
            noise.wander,
            noise.motion,
            noise.muscle,
            noise.clutter,
            intervals.detected_intervals(strip),
            intervals.normal_intervals(strip),
            intervals.quiet_intervals(strip),
            ectopy.earliest(evidence),
            ectopy.likeliest_atrial(evidence),
            ectopy.likeliest_ventricular(evidence),
            ectopy.oddest(evidence),
            ectopy.latest(evidence),
            atria.Atria(strip),
            trace(strip.typical),
        )
        return {
            each.name: each.read(subject)
            for group, subject in zip(GROUPS, subjects, strict=True)
            for each in group
        }


RHYTHM = FeatureSet(
    name="rhythm",
    version=1,
    description="Clinical intervals, ectopic beats, atrial activity, beat shape and signal quality.",
    columns=[each.column for group in GROUPS for each in group],
    function=measure_rhythm,
)
