"""The columns of `multilead`, and the global intervals."""

import functools
from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.multilead import axes, criteria
from featurestore.signal.multilead.fiducials import MS_PER_SAMPLE, Fiducials
from featurestore.signal.multilead.flutter import atrial_rate_bpm
from featurestore.signal.multilead.median_beat import MedianBeat
from featurestore.signal.multilead.vectors import (
    frontal_projection,
    spatial_projection,
    standard_projection,
)
from featurestore.signal.qrs.candidates import WORK_HZ

# Flutter waves are largest in these. Without any of them, every lead is searched.
FLUTTER_LEADS = ("II", "III", "aVF", "V1")


class Intervals(NamedTuple):
    """From the onset in the earlier leads to the offset in the later (Kligfield 2007)."""

    global_p_duration_ms: Annotated[float, "Global P duration (Kligfield 2007)."]
    global_pr_ms: Annotated[
        float, "Global PR interval. Null if no P wave leads the complexes, and in flutter."
    ]
    global_qrs_ms: Annotated[float, "Global QRS duration."]
    global_qt_ms: Annotated[float, "Global QT interval."]
    global_rr_ms: Annotated[float, "Mean RR interval, by which the QT is corrected."]
    global_qtc_bazett_ms: Annotated[
        float, "QTc by Bazett: QT over the square root of RR in seconds (Rautaharju 2009)."
    ]
    global_qtc_fridericia_ms: Annotated[float, "QTc by Fridericia: over the cube root."]


class Multilead(NamedTuple):
    """One segment's row."""

    intervals: Intervals
    axes: axes.Axes
    vectors: axes.Vectors
    voltage: criteria.Voltage
    progression: criteria.Progression
    flutter_rate_bpm: Annotated[
        float,
        "Atrial rate in flutter: of waves between the complexes that keep one period, from 230 to "
        "400 a minute. Null if there are none, as in sinus rhythm and AF.",
    ]
    limb_electrodes_swapped: Annotated[
        float,
        criteria.flag(
            "limb_electrodes_swapped",
            "Limb lead reversal: I or II mirrors V6 and the P axis is turned, or II or III is "
            "nearly flat (Batchvarov 2007). Left arm for left leg isn't found. Null without V6.",
        ),
    ]
    pacing_spike_count: Annotated[
        float,
        "Pacing spikes in the median beat, which all else is measured without. Below about 250 Hz "
        "a spike is smeared, and isn't found.",
    ]
    median_beat_count: Annotated[float, "How many beats the median beat is of; at most 21."]
    live_lead_count: Annotated[float, "How many leads are neither flat nor noise."]


COLUMNS = columns_of(Multilead)


class _Montage(NamedTuple):
    """What takes the leads that can be read to the standard twelve, and to the heart's vector."""

    standard: Floats
    frontal: Floats
    spatial: Floats
    flutter_rows: Indices


def measure_multilead(segment: Segment) -> Matrix:
    """Return the row of a segment; all null unless a lead has a median beat."""
    if not segment.leads or not (beat := segment.median_beat).is_live.any():
        return COLUMNS.row(np.full(len(COLUMNS), np.nan))
    montage = _montage(segment.leads.names, beat.is_live.tobytes())
    positions = segment.in_context()[0].r_positions * (WORK_HZ / segment.fs_hz)
    return COLUMNS.row(_measure(beat, montage, positions, segment.rr_s, segment.calibrated))


@functools.lru_cache(maxsize=256)
def _montage(names: tuple[str, ...], is_live: bytes) -> _Montage:
    live = tuple(name if is_own else "" for name, is_own in zip(names, is_live, strict=True))
    flutter_rows = [row for row, name in enumerate(live) if name in FLUTTER_LEADS]
    return _Montage(
        standard_projection(live),
        frontal_projection(live),
        spatial_projection(live),
        np.array(flutter_rows or [row for row, name in enumerate(live) if name], np.int64),
    )


@kernel
def _measure(
    beat: MedianBeat, montage: _Montage, positions: Floats, rr_s: Floats, is_calibrated: bool
) -> Floats:
    samples, at = beat.samples, beat.fiducials
    flutter_rate_bpm = atrial_rate_bpm(beat.slopes, montage.flutter_rows, positions)
    if not np.isnan(flutter_rate_bpm):
        at = Fiducials(np.nan, np.nan, at.qrs_onset, at.qrs_offset, at.t_onset, at.t_offset)
    intervals = _intervals(at, rr_s.mean())
    frontal_axes = axes.axes(axes.project(montage.frontal, samples), at)
    standard = axes.project(montage.standard, samples)
    heights, depths = criteria.qrs_extremes(standard, at)
    return flatten(
        Multilead(
            intervals=intervals,
            axes=frontal_axes,
            vectors=axes.vectors(axes.project(montage.spatial, samples), at),
            voltage=criteria.voltage(heights, depths, intervals.global_qrs_ms, is_calibrated),
            progression=criteria.progression(standard[criteria.V1], at, heights, depths),
            flutter_rate_bpm=flutter_rate_bpm,
            limb_electrodes_swapped=criteria.limb_swap(standard, at, frontal_axes),
            pacing_spike_count=beat.n_spikes,
            median_beat_count=beat.n_beats,
            live_lead_count=beat.is_live.sum(),
        )
    )


@kernel
def _intervals(at: Fiducials, rr_s: float) -> Intervals:
    qt_ms = (at.t_offset - at.qrs_onset) * MS_PER_SAMPLE
    return Intervals(
        global_p_duration_ms=(at.p_offset - at.p_onset) * MS_PER_SAMPLE,
        global_pr_ms=(at.qrs_onset - at.p_onset) * MS_PER_SAMPLE,
        global_qrs_ms=(at.qrs_offset - at.qrs_onset) * MS_PER_SAMPLE,
        global_qt_ms=qt_ms,
        global_rr_ms=1000 * rr_s,
        global_qtc_bazett_ms=qt_ms / np.sqrt(rr_s),
        global_qtc_fridericia_ms=qt_ms / rr_s ** (1 / 3),
    )


MULTILEAD = FeatureSet(
    name="multilead",
    version=1,
    since="0.2.0",
    description=(
        "What an electrocardiograph prints: measures of the median beat that hold for all leads, "
        "or that need several. It needs `--leads`. A measure is null where a lead that it names is "
        "missing, flat or noise."
    ),
    function=measure_multilead,
    needs_signal=False,
    columns=COLUMNS,
)
