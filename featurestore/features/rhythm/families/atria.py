"""What the atria do: one P wave before every beat, or waves of their own between beats."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot, median, quantile, quantile_of_sorted, sorted_values
from featurestore.features.rhythm.analysis import Analysis, Wave
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.series import index_of_largest, largest, mean
from featurestore.features.rhythm.morphology.shapes import GRID_HZ

# Atria flutter at 4 to 6 Hz and fibrillate at up to 9. Lags are in steps of the grid.
SHORTEST_LAG, LONGEST_LAG = round(GRID_HZ / 9), round(GRID_HZ / 3.3)
SMOOTHNESS_LAG = round(0.03 * GRID_HZ)
# This far before and after R, what is left is the QRS complex's own error.
BLANK_BEFORE, BLANK_AFTER = 0.07 * GRID_HZ, 0.1 * GRID_HZ
# The residual is clipped at this many times its usual RMS, so that one artefact can't swamp it.
CLIP_MULTIPLE = 3.0


class PWaves(NamedTuple):
    """How alike the P waves of the beats of usual shape are."""

    p_agreement_ratio: Annotated[float, "Mean pairwise correlation of the P waves: near 0 in AF."]
    p_correlation_p10_ratio: Annotated[
        float, "10th percentile of the P waves' template correlation."
    ]
    p_correlation_p25_ratio: Annotated[
        float, "25th percentile of the P waves' template correlation."
    ]
    p_correlation_p50_ratio: Annotated[float, "Median template correlation of the P waves."]
    p_late_correlation_ratio: Annotated[
        float,
        "Mean template correlation of the P waves after long RR intervals, where no T wave hides "
        "them.",
    ]
    p_early_correlation_ratio: Annotated[
        float, "Mean template correlation of the P waves after short RR intervals."
    ]
    p_variation_p20_ratio: Annotated[
        float, "20th percentile of the P waves' distance from their template, over its norm."
    ]
    p_variation_p50_ratio: Annotated[
        float, "Median distance of the P waves from their template, over its norm."
    ]
    p_rms_mv: Annotated[float, "RMS of the P-wave template."]
    p_rms_ratio: Annotated[float, "RMS of the P-wave template, over the QRS amplitude."]


class FWaves(NamedTuple):
    """The residual between complexes, from 3 to 15 Hz."""

    f_wave_rms_mv: Annotated[
        float, "f-wave amplitude: median RMS at 3 to 15 Hz between beats, after QRST cancellation."
    ]
    f_wave_regularity_ratio: Annotated[
        float,
        "f-wave regularity: peak autocorrelation of the residual at 3.3 to 9 Hz; high in atrial "
        "flutter.",
    ]
    f_wave_frequency_hz: Annotated[
        float,
        "Dominant atrial frequency, from the peak of the residual's autocorrelation. It means "
        "little unless `f_wave_regularity_ratio` is high.",
    ]
    f_wave_smoothness_ratio: Annotated[
        float,
        "Autocorrelation of the residual at 30 ms: high for atrial waves, low for muscle noise.",
    ]


class AtrialActivity(NamedTuple):
    """The family."""

    p_waves: PWaves
    f_waves: FWaves


@kernel
def measure(analysis: Analysis) -> AtrialActivity:
    """Return the family's measures."""
    height_mv = analysis.template.height_mv
    rms_mv = median(analysis.noise.motion) * height_mv
    return AtrialActivity(
        p_waves=_p_waves(analysis.beats, analysis.p_wave, height_mv),
        f_waves=_f_waves(analysis.residual.motion, analysis.peaks, rms_mv),
    )


@kernel
def _p_waves(beats: Beats, wave: Wave, height_mv: float) -> PWaves:
    table = np.full((4, len(beats)), np.nan)
    correlations, late, early, changes = table[0], table[1], table[2], table[3]
    for i, beat in enumerate(beats):
        if beat["is_usual"]:
            correlations[i], changes[i] = wave.correlation[i], wave.change[i]
            late[i] = correlations[i] if beat["coupling"] > 1 else np.nan
            early[i] = correlations[i] if beat["coupling"] < 1 else np.nan
    ordered = sorted_values(correlations)
    return PWaves(
        p_agreement_ratio=wave.agreement,
        p_correlation_p10_ratio=quantile_of_sorted(ordered, 0.1),
        p_correlation_p25_ratio=quantile_of_sorted(ordered, 0.25),
        p_correlation_p50_ratio=quantile_of_sorted(ordered, 0.5),
        p_late_correlation_ratio=mean(late),
        p_early_correlation_ratio=mean(early),
        p_variation_p20_ratio=wave.usual_distance * quantile(changes, 0.2),
        p_variation_p50_ratio=wave.usual_distance,
        p_rms_mv=wave.rms_mv,
        p_rms_ratio=wave.rms_mv / height_mv,
    )


@kernel
def _f_waves(residual_mv: Floats, peaks: Floats, rms_mv: float) -> FWaves:
    between = _blanked(residual_mv, peaks, CLIP_MULTIPLE * rms_mv)
    echoes, power = np.empty(LONGEST_LAG - SHORTEST_LAG + 1), dot(between, between)
    for i in range(len(echoes)):
        echoes[i] = dot(between[SHORTEST_LAG + i :], between) / power
    best = index_of_largest(echoes)
    return FWaves(
        f_wave_rms_mv=rms_mv,
        f_wave_regularity_ratio=largest(echoes),
        f_wave_frequency_hz=GRID_HZ / (SHORTEST_LAG + best) if best >= 0 else np.nan,
        f_wave_smoothness_ratio=dot(between[SMOOTHNESS_LAG:], between) / power,
    )


@kernel
def _blanked(residual: Floats, peaks: Floats, limit: float) -> Floats:
    between = np.empty(len(residual))
    for k in range(len(residual)):
        between[k] = min(max(residual[k], -limit), limit)
    for peak in peaks:
        for k in range(
            max(int(peak - BLANK_BEFORE), 0), min(int(peak + BLANK_AFTER), len(residual))
        ):
            between[k] = 0.0
    return between
