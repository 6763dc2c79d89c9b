"""The `rhythm` set.

`morphology` finds the template, its fiducial points, and how each beat departs from it; `analysis`
holds all that; and each of the `families` measures one group of columns from it.
"""

from typing import NamedTuple

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.rhythm.analysis import analyse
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
from featurestore.features.rhythm.morphology.fiducials import find_fiducials
from featurestore.features.rhythm.morphology.inputs import KernelInputs, kernel_inputs


class Rhythm(NamedTuple):
    """A row. What can't be measured isn't finite."""

    clinical: clinical.ClinicalMeasures
    ectopy: ectopy.Ectopy
    quality: quality.Quality
    intervals: intervals.Intervals
    ectopic_candidates: ectopic_candidates.EctopicCandidates
    atria: atria.AtrialActivity
    conduction: conduction.Conduction
    repolarisation: repolarisation.Repolarisation


COLUMNS = columns_of(Rhythm)


def measure_rhythm(segment: Segment) -> Matrix:
    """Return every column for a segment that has a rhythm."""
    return COLUMNS.row(_measure(kernel_inputs(segment)))


@kernel
def _measure(inputs: KernelInputs) -> Floats:
    analysis = analyse(inputs)
    fiducials = find_fiducials(analysis.template, inputs.inverted)
    row = Rhythm(
        clinical=clinical.measure(analysis),
        ectopy=ectopy.measure(analysis),
        quality=quality.measure(analysis),
        intervals=intervals.measure(analysis),
        ectopic_candidates=ectopic_candidates.measure(analysis),
        atria=atria.measure(analysis),
        conduction=conduction.measure(fiducials, analysis.template),
        repolarisation=repolarisation.measure(fiducials, analysis.template),
    )
    return flatten(row)


RHYTHM = FeatureSet(
    name="rhythm",
    version=2,
    description=(
        "What a cardiologist reads from a rhythm strip: rate and intervals, PVCs and PACs, signal "
        "quality, regularity, atrial activity and morphology. The template is a noise-weighted "
        "mean of the beats of the dominant shape, from 0.5 to 40 Hz; the residual is what QRST "
        "cancellation with it leaves. The expected RR is the median of the nine nearest intervals "
        "between such beats. The set is our own; it uses sample entropy "
        "([Richman 2000](references.md#richman-2000)) and the Poincaré plot "
        "([Brennan 2001](references.md#brennan-2001))."
    ),
    columns=COLUMNS,
    function=measure_rhythm,
)
