"""A record for each beat: its shape, its timing and the noise around it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median, quantile
from featurestore.features.rhythm.morphology.series import entry
from featurestore.features.rhythm.morphology.shapes import Similarity

BEAT = np.dtype(
    [
        # The QRS complex against the template, as in `Similarity`.
        ("correlation", float),
        ("size", float),
        ("distance", float),
        ("is_usual", bool),
        ("is_odd", bool),  # far more different than noise explains; a blurred one is neither
        ("neighbours", float),  # the lesser correlation of the beats to either side
        # The interval that the beat ends: NaN for a recording's first beat, and across a gap.
        ("rr_s", float),
        ("is_legible", bool),  # unlikely to be split by noise, or to hide a beat
        ("is_normal", bool),  # legible, and between two beats of usual shape
        ("is_quiet", bool),  # free of noise, as both its neighbours are, whatever the shapes
        ("coupling", float),  # over the expected interval
        ("step", float),  # over the interval before
        ("pause", float),  # the next interval, over the expected one
        # Noise, as in `Noise`.
        ("clutter_before", float),
        ("clutter", float),  # on either side
        ("motion", float),
        ("muscle", float),
    ],
    align=True,
)
Beats = NDArray[Any]

# A complex is of the usual shape within these limits, which breathing and posture don't pass.
USUAL_CORRELATION = 0.8
USUAL_SIZES = (0.55, 1.7)
UNMISTAKABLE_CORRELATION = 0.95  # noise doesn't come this close
# It is odd if it is this far from the template, and this many times as far as the better beats.
ODD_DISTANCE, ODD_MULTIPLE, BETTER_SHARE = 0.35, 3.5, 0.3

LOCAL_RADIUS = 4  # intervals to either side that set the expected one
FEWEST_LOCAL = 3
# An odd shape is an artefact if its neighbours are no further apart than this many intervals.
UNDISTURBED_RATIO = 1.3
ORDINARY_RATIOS = (0.75, 1.5)  # an interval within these is neither split by noise nor two in one

# An interval is calm if its clutter is below this multiple of the median, held within limits.
CALM_MULTIPLE, CALM_LIMITS = 1.5, (0.45, 0.7)
MOST_CLUTTER_NEARBY = 0.8


@kernel
def note_shapes(beats: Beats, qrs: Similarity, preceding_rr_s: Floats, shifts_s: Floats) -> None:
    """Fill in the shapes, and the intervals between beats that were shifted to match."""
    odd_distance = max(ODD_DISTANCE, ODD_MULTIPLE * quantile(qrs.distance, BETTER_SHARE))
    for i, beat in enumerate(beats):
        correlation, size, distance = qrs.correlation[i], qrs.size[i], qrs.distance[i]
        beat["correlation"], beat["size"], beat["distance"] = correlation, size, distance
        beat["is_odd"] = distance > odd_distance
        least = UNMISTAKABLE_CORRELATION if beat["is_odd"] else USUAL_CORRELATION
        beat["is_usual"] = correlation > least and USUAL_SIZES[0] < size < USUAL_SIZES[1]
        rr_s = preceding_rr_s[i] + shifts_s[i] - shifts_s[max(i - 1, 0)]
        beat["rr_s"] = rr_s if rr_s > 0 else np.nan  # two marks on one complex may have crossed


@kernel
def find_real(beats: Beats) -> Indices:
    """Return the numbers of the beats, less odd shapes that leave the rhythm undisturbed.

    The interval of each such artefact is added to that of the next beat.
    """
    expected_s = _expected_s(beats)
    real, total = np.zeros(len(beats), np.int64), 1
    for i in range(1, len(beats) - 1):
        beat, following = beats[i], beats[i + 1]
        merged_s = beat["rr_s"] + following["rr_s"]
        is_odder = following["is_usual"] or beat["distance"] >= following["distance"]
        if not beat["is_usual"] and is_odder and merged_s < UNDISTURBED_RATIO * expected_s[i + 1]:
            following["rr_s"] = merged_s
        else:
            real[total] = i
            total += 1
    real[total] = len(beats) - 1
    return real[: total + 1]


@kernel
def note_noise(beats: Beats, motion: Floats, muscle: Floats, clutter: Floats) -> None:
    """Fill in the noise, from its levels before each beat and after the last."""
    for i, beat in enumerate(beats):
        beat["clutter_before"] = clutter[i]
        beat["clutter"] = np.fmax(clutter[i], clutter[i + 1])
        beat["muscle"] = np.fmax(muscle[i], muscle[i + 1])
        # The interval after a ventricular beat holds its own T wave, so the next one stands in.
        beat["motion"] = np.fmax(motion[i], np.fmax(entry(motion, i - 1), entry(motion, i + 2)))
        before = beats[i - 1]["correlation"] if i else np.nan
        after = beats[i + 1]["correlation"] if i + 1 < len(beats) else np.nan
        beat["neighbours"] = np.fmin(before, after)


@kernel
def note_timing(beats: Beats, usual_clutter: float, follows_usual: bool) -> None:
    """Fill in the timing, and how far each interval can be believed. Noise must be noted first.

    `follows_usual` says whether the first beat comes after one of usual shape, in another segment.
    """
    expected_s = _expected_s(beats)
    most_clutter = min(max(CALM_MULTIPLE * usual_clutter, CALM_LIMITS[0]), CALM_LIMITS[1])
    for i in range(len(beats)):
        last, beat = beats[max(i - 1, 0)], beats[i]
        last["pause"] = beat["coupling"] = coupling = beat["rr_s"] / expected_s[i]
        beat["step"], beat["pause"] = beat["rr_s"] / last["rr_s"] if i else np.nan, np.nan
        is_calm = beat["clutter_before"] < most_clutter and not np.isnan(coupling)
        is_unmistakable = min(last["correlation"], beat["correlation"]) > UNMISTAKABLE_CORRELATION
        is_long_enough = is_unmistakable or coupling > ORDINARY_RATIOS[0]
        beat["is_legible"] = is_calm or (is_long_enough and coupling < ORDINARY_RATIOS[1])
        are_usual = beat["is_usual"] and (last["is_usual"] if i else follows_usual)
        beat["is_normal"] = beat["is_legible"] and are_usual
        beat["is_quiet"] = is_calm and max(last["clutter"], beat["clutter"]) < MOST_CLUTTER_NEARBY


@kernel
def _expected_s(beats: Beats) -> Floats:
    """Return the median of the nearby intervals between usual beats; of all, if those are few."""
    expected_s, nearby_s = np.empty(len(beats)), np.empty(2 * LOCAL_RADIUS + 1)
    for i, beat in enumerate(beats):
        expected_s[i] = beat["rr_s"]
    overall_s = median(expected_s)
    for i in range(len(beats)):
        known = 0
        for k in range(max(i - LOCAL_RADIUS, 1), min(i + LOCAL_RADIUS + 1, len(beats))):
            nearby_s[known] = interval_s = beats[k]["rr_s"]
            known += beats[k - 1]["is_usual"] and beats[k]["is_usual"] and interval_s > 0
        expected_s[i] = median(nearby_s[:known]) if known >= FEWEST_LOCAL else overall_s
    return expected_s
