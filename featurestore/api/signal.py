"""The beats of one signal, their types and their fiducial points, with no store."""

import math
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from featurestore._jit.arrays import ABSENT, Floats, Indices, Singles
from featurestore.errors import UsageError, unknown
from featurestore.signal.beat_types import BEAT_TYPES, classify
from featurestore.signal.delineation import boscarino
from featurestore.signal.delineation import delineate as delineation
from featurestore.signal.delineation.waves import POINTS, Waves
from featurestore.signal.delineation.window_voting import SEARCHES, remove_baseline, search_waves
from featurestore.signal.filters import LOWEST_FS_HZ, bandpass
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.qrs import detect
from featurestore.signal.qrs.candidates import at_work_rate
from featurestore.signal.qrs.pan_tompkins import FILTERS, pan_tompkins
from featurestore.signal.qrs.r_peaks import is_inverted, refine_peaks
from featurestore.signal.usability.spans import (
    FIBRILLATION,
    find_unusable,
    outside_spans,
    without_spans,
)

if TYPE_CHECKING:
    import pyarrow as pa

DETECTORS = ("default", *FILTERS)
DELINEATORS = ("default", "slope", *SEARCHES)
# Above any recorder of ECG. A larger number is a mistake, and would ask for enormous filters.
HIGHEST_FS_HZ = 100_000.0


class _Lead(NamedTuple):
    bridged: Floats
    coarse: Singles
    stretches: Indices
    """Those between the gaps and the spans of ventricular fibrillation."""
    beats: Indices


def detect_beats(signal: ArrayLike, fs: float, *, method: str = "default") -> Indices:
    """Return the sample index of each beat's R peak, in rising order.

    Args:
        signal: One lead in mV, of either polarity. NaN marks an invalid sample.
        fs: The sampling rate in Hz.
        method: "default", or Pan-Tompkins behind a "sombrero" or a "bandpass" filter.

    A flat, short or empty signal has no beats. None lies in a gap or in ventricular fibrillation.
    """
    _check_method(method, DETECTORS)
    fs_hz = checked_rate(fs)
    lead = _read_lead(checked_signal(signal), fs_hz)
    if method == "default":
        return lead.beats
    beats = pan_tompkins(remove_baseline(_upright(lead, fs_hz), fs_hz), fs_hz, method)
    return beats[stretch_numbers(beats, lead.stretches) != ABSENT]


def classify_beats(signal: ArrayLike, fs: float) -> "pa.Table":
    """Return a row for each beat that `detect_beats` finds: its `r_peak` and its `beat_type`.

    The types are AAMI's: N (normal or bundle branch block), S (supraventricular ectopic),
    V (ventricular ectopic) and Q (paced or unreadable). Each beat is judged against the minutes
    around it, so pass a long recording whole.

    Args:
        signal: One lead in mV, of either polarity. NaN marks an invalid sample.
        fs: The sampling rate in Hz.
    """
    import pyarrow as pa

    fs_hz = checked_rate(fs)
    lead = _read_lead(checked_signal(signal), fs_hz)
    positions = refine_peaks(lead.bridged, fs_hz, lead.beats)
    is_unbroken = np.diff(stretch_numbers(lead.beats, lead.stretches)) == 0
    intervals_s = np.where(is_unbroken, np.diff(positions) / fs_hz, np.nan)
    types = classify(lead.bridged, fs_hz, positions, intervals_s)
    return pa.table({"r_peak": lead.beats, "beat_type": pa.array(BEAT_TYPES).take(types)})


def delineate(signal: ArrayLike, fs: float, *, method: str = "default") -> "pa.Table":
    """Return a row for each beat that `detect_beats` finds, with the sample indices of its waves.

    The columns are r_peak, q_peak, s_peak, p_onset, p_peak, p_offset, qrs_onset, qrs_offset,
    t_onset, t_peak and t_offset. A point that is absent, or lies beyond a gap or an end, is null.

    Args:
        signal: One lead in mV, of either polarity. NaN marks an invalid sample.
        fs: The sampling rate in Hz.
        method: "default"; "slope" for Boscarino's delineator; or one of the window-voting paper's
            searches, which find peaks alone: "minmax", "minmax-adjusted", "subsequence" and
            "subsequence-adjusted".
    """
    _check_method(method, DELINEATORS)
    fs_hz = checked_rate(fs)
    bridged, coarse, stretches, beats = lead = _read_lead(checked_signal(signal), fs_hz)
    if method == "default":
        return _as_table(delineation.delineate(bridged, fs_hz, beats, stretches, coarse=coarse))
    upright = _upright(lead, fs_hz)
    if method == "slope":
        filtered = bandpass(upright, fs_hz, *boscarino.BAND_HZ, boscarino.FILTER_ORDER)
        waves = boscarino.delineate_by_slope(filtered, fs_hz, beats)
    else:
        waves = search_waves(remove_baseline(upright, fs_hz), fs_hz, beats, method)
    return _as_table(waves.within(stretches))


def checked_signal(signal: ArrayLike) -> Floats:
    """Return one lead as kernels take it. Masked samples and None become NaN."""
    try:
        if np.iscomplexobj(signal):
            raise TypeError("it is complex")
        samples = np.asarray(signal, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"The signal must be an array of real numbers in mV: {error}.") from error
    if np.ma.isMaskedArray(signal):
        samples = np.where(np.ma.getmaskarray(signal), np.nan, samples)
    if samples.ndim == 2 and 1 in samples.shape:
        samples = samples.ravel()
    if samples.ndim != 1:
        raise UsageError(
            f"The signal must be one lead, but its shape is {samples.shape}; "
            "pass a one-dimensional array, such as signal[:, 0]."
        )
    # A strided or read-only array would have every kernel compiled again for its kind.
    return np.require(samples, requirements=["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])


def checked_rate(fs: object) -> float:
    """Return a sampling rate as kernels take it."""
    if isinstance(fs, np.ndarray) and fs.size == 1:
        fs = fs.item()
    if not isinstance(fs, Real) or math.isnan(fs):
        raise UsageError(f"fs must be the sampling rate in Hz, such as 300, not {fs!r:.40}.")
    if not LOWEST_FS_HZ <= float(fs) <= HIGHEST_FS_HZ:
        raise UsageError(
            f"fs is {fs}, but beats can be found only from {LOWEST_FS_HZ:g} to "
            f"{HIGHEST_FS_HZ:,g} Hz; give the number of samples in a second."
        )
    return float(fs)


def _check_method(method: str, known: tuple[str, ...]) -> None:
    if method not in known:
        raise UsageError(unknown("method", str(method), known))


def _read_lead(signal: Floats, fs_hz: float) -> _Lead:
    stretches = usable_stretches(signal, fs_hz)
    bridged = bridge_gaps(signal, stretches)
    coarse = at_work_rate(bridged, fs_hz)
    beats = detect.detect_beats(bridged, fs_hz, stretches, coarse=coarse)
    spans = find_unusable(bridged, fs_hz, stretches, coarse)
    spans = spans[spans[:, 2] == FIBRILLATION]
    beats = beats[outside_spans(beats, spans)]
    return _Lead(bridged, coarse, without_spans(stretches, spans), beats)


def _upright(lead: _Lead, fs_hz: float) -> Floats:
    return -lead.bridged if is_inverted(lead.bridged, fs_hz, lead.beats) else lead.bridged


def _as_table(waves: Waves) -> "pa.Table":
    import pyarrow as pa

    points = [getattr(waves, name) for name in POINTS]
    return pa.table([pa.array(point, mask=point == ABSENT) for point in points], names=POINTS)
