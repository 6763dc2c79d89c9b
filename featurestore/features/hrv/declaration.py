"""The columns of `hrv`, and how each follows from the RR intervals."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.hrv.indices import (
    BIN_MS,
    count_beyond,
    histogram,
    poincare,
    sample_entropy,
    triangle_base,
)
from featurestore.features.hrv.spectrum import band_powers
from featurestore.features.measures import LEAST_SD_MS, MS_PER_S, mean_and_sd

# Makes the median absolute deviation of a normal distribution equal to its standard deviation.
MAD_TO_SD = 1.4826
# Sample entropy's tolerance, as a share of SDNN (Richman 2000).
ENTROPY_TOLERANCE = 0.2


class Hrv(NamedTuple):
    """A row. What has no value isn't finite."""

    mean_nn_ms: Annotated[float, "Mean RR interval."]
    median_nn_ms: Annotated[float, "Median RR interval."]
    sdnn_ms: Annotated[float, "Standard deviation of the RR intervals."]
    mad_nn_ms: Annotated[float, "Median absolute deviation of the RR intervals, times 1.4826."]
    rmssd_ms: Annotated[float, "Root mean square of the differences of successive intervals."]
    sdsd_ms: Annotated[float, "Standard deviation of the differences of successive intervals."]
    cvnn_ratio: Annotated[float, "SDNN over the mean interval."]
    cvsd_ratio: Annotated[float, "RMSSD over the mean interval."]
    mcvnn_ratio: Annotated[float, "The median absolute deviation over the median interval."]
    pnn20_percent: Annotated[float, "Successive differences over 20 ms, per 100 intervals."]
    pnn50_percent: Annotated[float, "Successive differences over 50 ms, per 100 intervals."]
    hti_ratio: Annotated[float, "Triangular index: all intervals over those of the fullest bin."]
    tinn_ms: Annotated[
        float, "Base of the triangle that best fits the histogram (bins of 1/128 s)."
    ]
    hf_ms2: Annotated[float, "Power of the intervals from 0.15 to 0.4 Hz."]
    vhf_ms2: Annotated[float, "Power of the intervals from 0.4 to 0.5 Hz."]
    hfn_ratio: Annotated[float, "HF over the power of all bands."]
    hf_ln_ms2: Annotated[float, "Natural logarithm of HF."]
    sd1_ms: Annotated[float, "Standard deviation of the Poincaré plot across its diagonal."]
    sd2_ms: Annotated[float, "Standard deviation of the Poincaré plot along its diagonal."]
    sd2_sd1_ratio: Annotated[float, "SD2 over SD1."]
    csi_ratio: Annotated[float, "Cardiac sympathetic index: 4 SD2 over 4 SD1."]
    csi_modified_ms: Annotated[float, "Modified cardiac sympathetic index: (4 SD2)² over 4 SD1."]
    cvi_log10_ms2: Annotated[
        float, "Cardiac vagal index: the common logarithm of 4 SD2 times 4 SD1."
    ]
    sample_entropy_nats: Annotated[
        float, "Sample entropy (m = 2, r = 0.2 SDNN). Null if no run of three intervals recurs."
    ]


COLUMNS = columns_of(Hrv)


def measure_hrv(segment: Segment) -> Matrix:
    """Return the indices. No interval spans a gap, and no difference is taken across one."""
    return COLUMNS.row(_row(segment.r_positions, segment.fs_hz, segment.preceding_rr_s))


@kernel
def _row(r_positions: Floats, fs_hz: float, rr_s: Floats) -> Floats:
    return flatten(_indices(r_positions / fs_hz, rr_s * MS_PER_S))


@kernel
def _indices(times_s: Floats, rr_ms: Floats) -> Hrv:
    """Return the indices of intervals that end at these times."""
    mean_ms, sdnn_ms, count = mean_and_sd(rr_ms)
    median_ms = median(rr_ms)
    mad_ms = MAD_TO_SD * median(np.abs(rr_ms - median_ms))
    changes_ms = rr_ms[1:] - rr_ms[:-1]
    rmssd_ms = np.sqrt(mean_and_sd(changes_ms * changes_ms)[0])
    sdsd_ms = mean_and_sd(changes_ms)[1]
    bins, mode = histogram(rr_ms)
    hf_ms2, vhf_ms2, total_ms2 = band_powers(times_s, rr_ms)
    sd1_ms, sd2_ms = poincare(rr_ms)
    varies = 1.0 if sdnn_ms >= LEAST_SD_MS else np.nan
    # The axes of the Poincaré plot, as Toichi 1997 takes them.
    transverse_ms, longitudinal_ms = varies * 4 * sd1_ms, 4 * sd2_ms
    return Hrv(
        mean_nn_ms=mean_ms,
        median_nn_ms=median_ms,
        sdnn_ms=sdnn_ms,
        mad_nn_ms=mad_ms,
        rmssd_ms=rmssd_ms,
        sdsd_ms=sdsd_ms,
        cvnn_ratio=sdnn_ms / mean_ms,
        cvsd_ratio=rmssd_ms / mean_ms,
        mcvnn_ratio=mad_ms / median_ms,
        pnn20_percent=100 * count_beyond(changes_ms, 20.0) / count,
        pnn50_percent=100 * count_beyond(changes_ms, 50.0) / count,
        hti_ratio=count / bins[mode],
        tinn_ms=triangle_base(bins, mode) * BIN_MS,
        hf_ms2=hf_ms2,
        vhf_ms2=vhf_ms2,
        hfn_ratio=varies * hf_ms2 / total_ms2,
        hf_ln_ms2=varies * np.log(hf_ms2),
        sd1_ms=sd1_ms,
        sd2_ms=sd2_ms,
        sd2_sd1_ratio=varies * sd2_ms / sd1_ms,
        csi_ratio=longitudinal_ms / transverse_ms,
        csi_modified_ms=longitudinal_ms**2 / transverse_ms,
        cvi_log10_ms2=np.log10(longitudinal_ms * transverse_ms),
        sample_entropy_nats=varies * sample_entropy(rr_ms, ENTROPY_TOLERANCE * sdnn_ms),
    )


HRV = FeatureSet(
    name="hrv",
    version=2,
    description=(
        "The 24 indices of heart rate variability in [Ivora 2020](references.md#ivora-2020) "
        "(Appendix B), which follow [Task Force 1996](references.md#task-force-1996), [Brennan "
        "2001](references.md#brennan-2001), [Toichi 1997](references.md#toichi-1997) and [Richman "
        "2000](references.md#richman-2000). Every interval counts as NN, ectopic ones too, which "
        "suits a classifier: for a study of HRV, use `nn`. They are as NeuroKit2 defines them, "
        "except that TINN is the best fit of all and powers are in ms². The spectrum is Welch's, "
        "of the longest run without a gap, and starts at four cycles in that run: HF needs about "
        "15 s, and is whole from 27 s on. Entropy, logarithms and the spectral and Poincaré "
        "ratios are null where all intervals are equal (SDNN under 1 ms)."
    ),
    function=measure_hrv,
    columns=COLUMNS,
    needs_signal=False,
)
