"""The columns of `af`, and the pipeline that leads to them."""

from typing import NamedTuple

import numpy as np

from featurestore.features.af import intervals, lorenz
from featurestore.features.af.morphology import Morphology, morphology, morphology_columns
from featurestore.features.af.similarity import similarity_ratios
from featurestore.features.declaration import Column, FeatureSet, Parameter
from featurestore.features.measures import MS_PER_S, heights, mean_and_sd, points_of, values_at
from featurestore.features.segment import CLEAN_BAND, Segment
from featurestore.signal import slopes
from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.jit import kernel
from featurestore.signal.pan_tompkins import pan_tompkins
from featurestore.signal.statistics import median
from featurestore.signal.waves import Waves

BANDS = {"default": CLEAN_BAND, "boscarino": (*slopes.BAND_HZ, slopes.FILTER_ORDER)}
SLOPE_PREFIX = "slope_"
SLOPE_NAMES = [SLOPE_PREFIX + name for name in Morphology._fields]


class Irregularity(NamedTuple):
    """The features of the RR intervals."""

    af_evidence: float
    rr_entropy_nats: float
    lorenz_radius_ms: float
    ks_probability: float
    median_rr_ms: float
    arrhythmia_ratio: float


def measure_af(
    segment: Segment, *, filter: str, detector: str, delineator: str
) -> dict[str, float]:
    """Return the features of the intervals, of both delineators' waves, and of similarity."""
    signal, fs_hz = segment.filtered(*BANDS[filter]), segment.fs_hz
    if detector == "pan-tompkins":
        segment = segment.with_beats(pan_tompkins(signal, fs_hz, "bandpass"))
    slope_waves = slopes.delineate_by_slope(signal, fs_hz, segment.beats)
    if segment.has_gaps:
        slope_waves = slope_waves.within(segment.stretches)

    columns = _irregularity(segment.intervals_s, len(segment.beats))._asdict()
    isoelectric = values_at(signal, segment.waves.qrs_onset)
    columns |= morphology(signal, fs_hz, points_of(segment.waves), isoelectric)._asdict()
    by_slope = morphology(signal, fs_hz, points_of(slope_waves), np.zeros(len(segment.beats)))
    columns.update(zip(SLOPE_NAMES, by_slope, strict=True))
    compared = slope_waves if delineator == "slope" else segment.waves
    columns |= _of_similarity(signal, fs_hz, compared)
    columns["isoelectric_sd_mv"] = _isoelectric_sd(
        signal, slope_waves.t_offset, slope_waves.p_onset, segment.intervals_s
    )
    return columns


@kernel
def _irregularity(rr_s: Floats, beat_count: int) -> Irregularity:
    differences_s = lorenz.scaled_differences(rr_s)
    return Irregularity(
        af_evidence=lorenz.af_evidence(differences_s),
        rr_entropy_nats=intervals.shannon_entropy(rr_s),
        lorenz_radius_ms=lorenz.lorenz_radius(differences_s) * MS_PER_S,
        ks_probability=intervals.ks_probability(rr_s[1:] / rr_s[:-1]),
        median_rr_ms=median(rr_s) * MS_PER_S,
        arrhythmia_ratio=intervals.arrhythmic_beats(rr_s) / beat_count if beat_count else np.nan,
    )


def _of_similarity(signal: Floats, fs_hz: float, waves: Waves) -> dict[str, float]:
    in_qrs, at_r, in_both = similarity_ratios(
        signal, fs_hz, waves.qrs_onset, waves.r_peak, waves.qrs_offset
    )
    return {
        "qrs_similarity_ratio": in_qrs,
        "r_similarity_ratio": at_r,
        "high_similarity_ratio": in_both,
    }


@kernel
def _isoelectric_sd(signal: Floats, t_offsets: Indices, p_onsets: Indices, rr_s: Floats) -> float:
    drift = heights(signal, p_onsets[1:], values_at(signal, t_offsets[:-1]))
    for i in range(len(drift)):
        drift[i] = np.nan if np.isnan(rr_s[i]) else drift[i]
    return mean_and_sd(drift)[1]


AF_COLUMNS = (
    Column(
        "af_evidence",
        "AF evidence (AFEv): cells of the Lorenz plot that are occupied, less the points at its "
        "origin and twice the evidence of premature atrial beats. PhysioNet's Cardiovascular "
        "Signal Toolbox marks this method as patented.",
    ),
    Column(
        "rr_entropy_nats",
        "Shannon entropy of the RR intervals in 16 bins, without the shortest and longest 5 %.",
    ),
    Column(
        "lorenz_radius_ms",
        "Radius of the least circle about the origin that holds 60 % of the Lorenz plot's points.",
    ),
    Column(
        "ks_probability",
        "Kolmogorov-Smirnov significance of the ratios of successive intervals against those of "
        "nine AF recordings. A small value speaks against AF.",
    ),
)
DEFAULT_COLUMNS = morphology_columns("", "our delineator", "the level at the QRS onset")
SLOPE_COLUMNS = morphology_columns(SLOPE_PREFIX, "Boscarino's delineator", "the filter's zero")
RR_COLUMNS = (
    Column("median_rr_ms", "Median RR interval."),
    Column("arrhythmia_ratio", "Index of arrhythmia: beats that meet one of four rules, over all."),
)
SIMILARITY_COLUMNS = (
    Column("qrs_similarity_ratio", "Share of pairs of QRS complexes that correlate above 0.9."),
    Column("r_similarity_ratio", "Share of pairs of R tips (±3.3 ms) that correlate above 0.9."),
    Column("high_similarity_ratio", "Share of pairs of beats that are alike in both ways."),
    Column(
        "isoelectric_sd_mv",
        "Signal quality index: standard deviation of the change of level from each T offset to "
        "the next P onset, by Boscarino's delineator.",
    ),
)
COLUMNS = (*AF_COLUMNS, *DEFAULT_COLUMNS, *SLOPE_COLUMNS, *RR_COLUMNS, *SIMILARITY_COLUMNS)

# Both papers' tables have ST as an amplitude. Only Boscarino's text makes it an interval.
BIN_NAMES = [column.name for column in COLUMNS if not column.name.endswith("st_ms")]
BOSCARINO_NAMES = [name for name in BIN_NAMES if name not in {c.name for c in DEFAULT_COLUMNS}]

AF = FeatureSet(
    name="af",
    version=1,
    description=(
        "The 30 features of Bin and others (2017), as Boscarino and others spell them out; their "
        "20 are among them. Bin measures the morphology twice, with two outside programs: here "
        "that is with our delineator and with Boscarino's. ST is an amplitude in both papers' "
        "tables and an interval in Boscarino's text, so both are given. Amplitudes are taken after "
        "an inverted signal is turned over. The method of `af_evidence` is marked as patented."
    ),
    function=measure_af,
    columns=COLUMNS,
    parameters=(
        Parameter(
            "filter",
            "default",
            "0.5 to 40 Hz, or Boscarino's third-order Butterworth from 1.5 to 50 Hz.",
            choices=tuple(BANDS),
        ),
        Parameter(
            "detector",
            "default",
            "Our own beat detector, or Boscarino's.",
            choices=("default", "pan-tompkins"),
        ),
        Parameter(
            "delineator",
            "default",
            "Whose QRS bounds the similarity features use: ours, or Boscarino's.",
            choices=("default", "slope"),
        ),
    ),
    subsets={"bin": BIN_NAMES, "boscarino": BOSCARINO_NAMES},
)
