"""What the atria do: one P wave before every beat, or waves of their own between beats."""

import numpy as np

from featurestore.features.measures import ratio
from featurestore.features.rhythm.measure import Measure
from featurestore.features.rhythm.series import mean, only
from featurestore.features.rhythm.shapes import GRID_HZ, norms
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import median, quantile, quantile_of_sorted, sorted_values

# Atria flutter at 4 to 6 Hz and fibrillate at up to 9; lags are in steps of the grid.
SHORTEST_LAG, LONGEST_LAG = round(GRID_HZ / 9), round(GRID_HZ / 3.3)
QRS_BLANK_S = (0.07, 0.1)  # before and after R, where what is left is the QRS complex's own error
# The residue is clipped at this many times its usual RMS, so that one artefact can't swamp it.
CLIP_MULTIPLE = 3.0


class Atria:
    """The P waves of the beats of usual shape, and the residue between complexes."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        wave, is_usual = strip.p_wave, strip.is_usual
        self.correlations = only(wave.likeness.correlation, is_usual)
        self.ordered = sorted_values(self.correlations)
        self.distances = sorted_values(only(wave.likeness.distance, is_usual))
        self.rms_mv = np.sqrt(wave.consensus @ wave.consensus / len(wave.consensus))
        rows = wave.rows[is_usual]
        self.units = rows / norms(rows)[:, np.newaxis]
        self.activity_mv = quantile(strip.noise.motion, 0.5) * strip.typical.height_mv
        peaks = strip.typical.positions * strip.residue.steps_per_sample
        between = _blanked(strip.residue.motion, peaks, CLIP_MULTIPLE * self.activity_mv)
        self.echoes = _autocorrelations(between)

    def agreement(self) -> float:
        """Return the mean correlation of all pairs of P waves, which no template flatters."""
        total, beats = self.units.sum(axis=0), len(self.units)
        return ratio(total @ total - beats, beats * (beats - 1))

    def agreement_with_next(self) -> float:
        """Return the median correlation of each P wave with the next."""
        return median((self.units[1:] * self.units[:-1]).sum(axis=1))


@kernel
def _blanked(residue: Floats, peaks: Floats, limit: float) -> Floats:
    between = np.empty(len(residue))
    for k in range(len(residue)):
        between[k] = min(max(residue[k], -limit), limit)
    for peak in peaks:
        first, last = peak - QRS_BLANK_S[0] * GRID_HZ, peak + QRS_BLANK_S[1] * GRID_HZ
        for k in range(max(int(first), 0), min(int(last), len(residue))):
            between[k] = 0.0
    return between


@vector_kernel
def _autocorrelations(signal: Floats) -> Floats:
    """Return the signal's correlation with itself at each lag up to the longest."""
    sums = np.empty(LONGEST_LAG + 1)
    for lag in range(len(sums)):
        later, total = signal[lag:], 0.0
        for k in range(len(later)):
            total += signal[k] * later[k]
        sums[lag] = total
    power = sums[0]
    for lag in range(len(sums)):
        sums[lag] /= power
    return sums


MEASURES: tuple[Measure[Atria], ...] = (
    Measure(
        "p_agreement_ratio",
        "The mean correlation between the P waves of any two beats: near 0 in fibrillation.",
        Atria.agreement,
    ),
    Measure(
        "p_next_agreement_ratio",
        "The median correlation of each P wave with the next.",
        Atria.agreement_with_next,
    ),
    Measure(
        "p_correlation_p10_ratio",
        "The 10th percentile of the P waves' correlation with the typical one.",
        lambda a: quantile_of_sorted(a.ordered, 0.1),
    ),
    Measure(
        "p_correlation_p25_ratio",
        "The 25th percentile of the P waves' correlation with the typical one.",
        lambda a: quantile_of_sorted(a.ordered, 0.25),
    ),
    Measure(
        "p_correlation_median_ratio",
        "The median of the P waves' correlation with the typical one.",
        lambda a: quantile_of_sorted(a.ordered, 0.5),
    ),
    Measure(
        "p_late_correlation_ratio",
        "The P waves' mean correlation with the typical one after long intervals, where no T wave hides them.",
        lambda a: mean(only(a.correlations, a.strip.coupling > 1)),
    ),
    Measure(
        "p_early_correlation_ratio",
        "The P waves' mean correlation with the typical one after short intervals.",
        lambda a: mean(only(a.correlations, a.strip.coupling < 1)),
    ),
    Measure(
        "p_variation_ratio",
        "The median difference of a P wave from the typical one, over its size.",
        lambda a: quantile_of_sorted(a.distances, 0.5),
    ),
    Measure(
        "p_variation_p20_ratio",
        "The 20th percentile of that difference: the clearest P waves.",
        lambda a: quantile_of_sorted(a.distances, 0.2),
    ),
    Measure("p_rms_mv", "The RMS of the typical P wave.", lambda a: a.rms_mv),
    Measure(
        "p_rms_ratio",
        "The RMS of the typical P wave, over the QRS height.",
        lambda a: a.rms_mv / a.strip.typical.height_mv,
    ),
    Measure(
        "f_wave_rms_mv",
        "The median RMS from 3 to 15 Hz between beats, once the typical beat is taken away.",
        lambda a: a.activity_mv,
    ),
    Measure(
        "f_wave_regularity_ratio",
        "The highest autocorrelation of what is between beats, at 3.3 to 9 Hz: high in flutter.",
        lambda a: a.echoes[SHORTEST_LAG:].max(),
    ),
    Measure(
        "f_wave_frequency_hz",
        "The frequency at which that autocorrelation is highest.",
        lambda a: GRID_HZ / (SHORTEST_LAG + a.echoes[SHORTEST_LAG:].argmax()),
    ),
    Measure(
        "f_wave_smoothness_ratio",
        "The autocorrelation of what is between beats at 30 ms: high for atrial waves, low for muscle noise.",
        lambda a: a.echoes[3],
    ),
    Measure(
        "f_wave_swing_ratio",
        "The autocorrelation of what is between beats at 80 ms, half a cycle of fibrillation.",
        lambda a: a.echoes[8],
    ),
)
