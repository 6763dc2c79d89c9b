"""The columns of `af`, and the pipeline that leads to them."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore._jit.tuples import flatten
from featurestore.features.af import intervals, lorenz
from featurestore.features.af.morphology import Morphology, morphology, morphology_columns
from featurestore.features.af.similarity import similarity_ratios
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FeatureSet, Parameter
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import CLEAN_BAND, Segment
from featurestore.features.measures import MS_PER_S, are_equal, heights, mean_and_sd, values_at
from featurestore.signal.delineation import boscarino
from featurestore.signal.delineation.waves import P_ONSET, QRS_OFFSET, QRS_ONSET, R_PEAK, T_OFFSET
from featurestore.signal.qrs.pan_tompkins import pan_tompkins

BANDS = {"default": CLEAN_BAND, "boscarino": (*boscarino.BAND_HZ, boscarino.FILTER_ORDER)}
SLOPE_PREFIX = "slope_"


DEFAULT_COLUMNS = morphology_columns("", "our delineator", "the level at the QRS onset")
SLOPE_COLUMNS = morphology_columns(SLOPE_PREFIX, "Boscarino's delineator", "the filter's zero")


class Af(NamedTuple):
    """A row."""

    af_evidence: Annotated[
        float,
        "AF evidence (AFEv, Sarkar 2008): cells of the Lorenz plot that are occupied, less the "
        "points at its origin and twice the evidence of PACs. PhysioNet's Cardiovascular Signal "
        "Toolbox marks this method as patented.",
    ]
    rr_entropy_nats: Annotated[
        float,
        "Shannon entropy of the RR intervals in 16 bins, without the shortest and longest 5 % "
        "(Dash 2009). Null if all are equal.",
    ]
    lorenz_radius_ms: Annotated[
        float,
        "Radius of the least circle about the origin that holds 60 % of the Lorenz plot's points.",
    ]
    ks_probability: Annotated[
        float,
        "Kolmogorov-Smirnov significance of the ratios of successive intervals against those of "
        "nine AF recordings. A small value speaks against AF.",
    ]
    morphology: Annotated[Morphology, DEFAULT_COLUMNS]
    slope_morphology: Annotated[Morphology, SLOPE_COLUMNS]
    median_rr_ms: Annotated[float, "Median RR interval."]
    arrhythmia_ratio: Annotated[
        float, "Index of arrhythmia (Tsipouras 2005): beats that meet one of four rules, over all."
    ]
    qrs_similarity_ratio: Annotated[
        float, "Share of pairs of QRS complexes that correlate above 0.9."
    ]
    r_similarity_ratio: Annotated[
        float, "Share of pairs of R tips (±3.3 ms) that correlate above 0.9."
    ]
    high_similarity_ratio: Annotated[float, "Share of pairs of beats that are alike in both ways."]
    isoelectric_sd_mv: Annotated[
        float,
        "Signal quality index: standard deviation of the change of level from each T offset to "
        "the next P onset, by Boscarino's delineator.",
    ]


COLUMNS = columns_of(Af)


def measure_af(segment: Segment, *, filter: str, detector: str, delineator: str) -> Matrix:
    """Return the features of the intervals, of both delineators' waves, and of similarity."""
    signal, fs_hz = segment.filtered(*BANDS[filter]), segment.fs_hz
    if detector == "pan-tompkins":
        segment = segment.with_beats(pan_tompkins(signal, fs_hz, "bandpass"))
    slope_waves = boscarino.delineate_by_slope(signal, fs_hz, segment.beats)
    if segment.has_gaps:
        slope_waves = slope_waves.within(segment.stretches)

    own, by_slope = segment.waves.points, slope_waves.points
    compared = by_slope if delineator == "slope" else own
    rr_s, beat_types = segment.preceding_rr_s, segment.beat_types
    return COLUMNS.row(_row(signal, fs_hz, rr_s, beat_types, own, by_slope, compared))


@kernel
def _row(
    signal: Floats,
    fs_hz: float,
    rr_s: Floats,
    beat_types: Indices,
    own: Indices,
    by_slope: Indices,
    compared: Indices,
) -> Floats:
    """Return the flattened row, from the points of each delineator."""
    beat_count, differences_s = own.shape[1], lorenz.scaled_differences(rr_s)
    onsets, peaks, offsets = compared[QRS_ONSET], compared[R_PEAK], compared[QRS_OFFSET]
    in_qrs, at_r, in_both = similarity_ratios(signal, fs_hz, onsets, peaks, offsets)
    row = Af(
        af_evidence=lorenz.af_evidence(differences_s),
        rr_entropy_nats=np.nan if are_equal(rr_s) else intervals.shannon_entropy(rr_s),
        lorenz_radius_ms=lorenz.lorenz_radius(differences_s) * MS_PER_S,
        ks_probability=intervals.ks_probability(rr_s[1:] / rr_s[:-1]),
        morphology=morphology(signal, fs_hz, own, beat_types, values_at(signal, own[QRS_ONSET])),
        slope_morphology=morphology(signal, fs_hz, by_slope, beat_types, np.zeros(beat_count)),
        median_rr_ms=median(rr_s) * MS_PER_S,
        arrhythmia_ratio=intervals.arrhythmic_beats(rr_s) / beat_count,
        qrs_similarity_ratio=in_qrs,
        r_similarity_ratio=at_r,
        high_similarity_ratio=in_both,
        isoelectric_sd_mv=_isoelectric_sd(signal, by_slope[T_OFFSET], by_slope[P_ONSET], rr_s[1:]),
    )
    return flatten(row)


@kernel
def _isoelectric_sd(signal: Floats, t_offsets: Indices, p_onsets: Indices, rr_s: Floats) -> float:
    drift = heights(signal, p_onsets[1:], values_at(signal, t_offsets[:-1]))
    for i in range(len(drift)):
        drift[i] = np.nan if np.isnan(rr_s[i]) else drift[i]
    return mean_and_sd(drift)[1]


# Both papers' tables have ST as an amplitude. Only Boscarino's text makes it an interval.
BIN_NAMES = [column.name for column in COLUMNS if not column.name.endswith("st_ms")]
BOSCARINO_NAMES = [name for name in BIN_NAMES if name not in {c.name for c in DEFAULT_COLUMNS}]

AF = FeatureSet(
    name="af",
    version=2,
    description=(
        "The 30 features of [Bin 2017](references.md#bin-2017), as "
        "[Boscarino](references.md#boscarino) spells them out; that paper's 20 are among them. "
        "Bin measures the morphology twice, with two outside programs: here that is with our "
        "delineator and with Boscarino's. ST is an amplitude in both papers' tables and an "
        "interval in Boscarino's text, so both are given. Amplitudes are taken after an inverted "
        "signal is turned over. The method of `af_evidence` ([Sarkar "
        "2008](references.md#sarkar-2008)) is marked as patented."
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
