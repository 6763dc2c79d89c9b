"""What each beat looks like by itself: its P, QRS and T waves, and a few measures of them.

Waves are means over bins of fixed length, so they mean the same at any sampling rate. Offset and
scale leave no trace, and the polarity only turns the waves over.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.simd import Lanes, load, store

# A bin this long all but cancels mains hum, at 50 Hz and at 60. Those of QRS overlap by half.
BIN_S = 1 / 55
QRS_BINS, WAVE_BINS, HALF_WAVE_BINS = 32, 16, 8
QRS_START_S, P_START_S, T_START_S = -0.136, -0.345, 0.09
R_BIN = 14
# A pacing spike stands out from the samples this near, and comes this long before or after R.
SPIKE_S, SPIKE_SPAN_S = 0.004, (-0.15, 0.01)
# Keeps the logarithm of a share finite, and is below what noise leaves of any.
FLOOR = 0.01
TINY = 1e-12

# A row of `Shapes.ventricles`, and one of `Shapes.atria`.
QRS, T_WAVE, MEASURES, VENTRICLES_WIDTH = 0, 32, 48, 64
P_WAVE, LATE_P_WAVE, ATRIA_WIDTH = 0, 16, 32


def _basis(window: Floats) -> Singles:
    """Return a window, the rows that give a wave's weighted mean and slope, and each bin's lag."""
    lags = np.arange(len(window)) - np.average(np.arange(len(window)), weights=window)
    rows = [window, window / window.sum(), window * lags / (window * lags**2).sum(), lags]
    return np.array(rows, np.float32)


QRS_BASIS = _basis(np.interp(np.arange(QRS_BINS), (-1, 8, 22, QRS_BINS), (0, 1, 1, 0)))
P_BASIS = _basis(np.interp(np.arange(WAVE_BINS), (-1, 4, 13, WAVE_BINS), (0, 1, 1, 0)))
# The last 170 ms hold most P waves, and are clear of the T wave unless the beat is very early.
LATE_P_BASIS = _basis(np.interp(np.arange(WAVE_BINS), (5, 8, 14, WAVE_BINS), (0, 1, 1, 0)))
T_WINDOW = np.interp(np.arange(WAVE_BINS), (-1, 1, 11, WAVE_BINS), (0, 1, 1, 0)).astype(np.float32)


class Measures(NamedTuple):
    """Numbers that say what a beat is like. Sizes are logarithms; all but the first are ratios."""

    qrs_size: float
    p_size: float
    late_p_size: float
    t_size: float
    width: float
    """The complex's size over that of its slope, which needs no onset or offset."""
    bluntness: float
    """The size of its slope over that of its curvature."""
    slope_centre: float
    slope_spread: float
    """The standard deviation, in time, of the squared slope."""
    crest: float
    r_height: float
    st_level: float
    t_area: float
    """Negative for a T wave that points away from R, as a ventricular beat's does."""
    tilt: float
    noise: float
    spike: float
    is_cut: float
    """Whether the recording's edge cuts the complex."""


def _columns(*names: str) -> tuple[int, ...]:
    return tuple(MEASURES + Measures._fields.index(name) for name in names)


SIZE, LATE_P_SIZE, T_SIZE, WIDTH = _columns("qrs_size", "late_p_size", "t_size", "width")
# These mean the same in any heart and lead. The others count only against the normal beats': given
# as they are, they let a network recognise the few hearts that it learns from.
ABSOLUTE_MEASURES = _columns(
    "width", "bluntness", "slope_spread", "t_area", "noise", "spike", "is_cut"
)
N_MEASURES = len(Measures._fields)


class Shapes(NamedTuple):
    """A row for each beat. Each wave in it has length 1."""

    ventricles: Singles
    atria: Singles


@kernel
def measure_shapes(signal: Floats, fs_hz: float, r_positions: Floats) -> Shapes:
    """Return the shapes of the beats at these positions in a finite signal."""
    areas, step = _areas(signal), BIN_S * fs_hz
    ventricles = np.empty((len(r_positions), VENTRICLES_WIDTH), np.float32)
    atria = np.empty((len(r_positions), ATRIA_WIDTH), np.float32)
    edges, bins = np.empty(QRS_BINS + 2), np.zeros(QRS_BINS + 2 * WAVE_BINS)
    waves, slopes = np.empty(len(bins), np.float32), np.zeros(QRS_BINS + 1, np.float32)
    usual_scale = 0.0
    for i, r in enumerate(r_positions):
        _bin(areas, r + QRS_START_S * fs_hz, step, 2, edges, bins[:QRS_BINS])
        _bin(areas, r + P_START_S * fs_hz, step, 1, edges, bins[QRS_BINS:-WAVE_BINS])
        _bin(areas, r + T_START_S * fs_hz, step, 1, edges, bins[-WAVE_BINS:])
        # Single precision holds the waves once the level before the complex and the unit are gone.
        level, scale = (bins[1] + bins[3]) / 2, 0.0
        for k in range(QRS_BINS):
            scale = max(scale, abs(bins[k] - level))
        scale = scale if scale > 0 else 1.0
        usual_scale = usual_scale or scale
        for k in range(len(bins)):
            waves[k] = (bins[k] - level) * (1 / scale)
        is_cut = min(r, len(signal) - r) < -QRS_START_S * fs_hz
        spike = _spike(signal, fs_hz, r) / scale
        measures = _measure(
            waves, slopes, ventricles[i], atria[i], scale / usual_scale, spike, is_cut
        )
        for k in range(N_MEASURES):
            ventricles[i, MEASURES + k] = measures[k]
    return Shapes(ventricles, atria)


@kernel
def _areas(signal: Floats) -> Floats:
    """Return the sum of the samples before each, less the first sample's level."""
    areas, total = np.empty(len(signal) + 1), 0.0
    areas[0] = total
    for i in range(len(signal)):
        total += signal[i] - signal[0]
        areas[i + 1] = total
    return areas


@kernel
def _bin(
    areas: Floats, start: float, length: float, overlap: int, edges: Floats, means: Floats
) -> None:
    """Fill in the means of bins from `start` on. Beyond its ends the signal holds its value."""
    last, stride = len(areas) - 2, length / overlap
    for k in range(len(means) + overlap):
        edge = start + 0.5 + k * stride
        whole = np.uint64(min(max(int(edge), 0), last))
        edges[k] = areas[whole] + (edge - whole) * (areas[whole + np.uint64(1)] - areas[whole])
    for k in range(len(means)):
        means[k] = (edges[np.uint64(k + overlap)] - edges[k]) * (1 / length)


@kernel
def _spike(signal: Floats, fs_hz: float, r: float) -> float:
    """Return the most that a sample near the start of the complex stands out from both sides."""
    lag = max(round(SPIKE_S * fs_hz), 1)
    first = max(int(r + SPIKE_SPAN_S[0] * fs_hz) - lag, 0)
    span = signal[first : max(int(r + SPIKE_SPAN_S[1] * fs_hz) + lag, 0)]
    middles, ends, highest = span[lag:], span[2 * lag :], 0.0
    for k in range(len(ends)):
        rise, fall = middles[k] - span[k], middles[k] - ends[k]
        highest = max(highest, abs(rise + fall) - abs(rise - fall))
    return highest / 2


@vector_kernel
def _levelled(wave: Lanes, window: Lanes, to_mean: Lanes, to_slope: Lanes, lags: Lanes) -> Lanes:
    """Return the wave less its line, under its window."""
    return window * (wave - (wave * to_mean).sum() - lags * (wave * to_slope).sum())


@vector_kernel
def _p_wave(wave: Lanes, basis: Singles) -> Lanes:
    window, to_mean = load(basis[0], 0, WAVE_BINS), load(basis[1], 0, WAVE_BINS)
    to_slope, lags = load(basis[2], 0, WAVE_BINS), load(basis[3], 0, WAVE_BINS)
    return _levelled(wave, window, to_mean, to_slope, lags)


@vector_kernel
def _norm(wave: Lanes) -> float:
    return np.sqrt((wave * wave).sum()) + TINY


@vector_kernel
def _measure(
    waves: Singles,
    slopes: Singles,
    ventricles: Singles,
    atria: Singles,
    scale: float,
    spike: float,
    is_cut: bool,
) -> Measures:
    """Write one beat's waves into its two rows, and return its measures."""
    raw, lags = load(waves, 0, QRS_BINS), load(QRS_BASIS[3], 0, QRS_BINS)
    window, to_slope = load(QRS_BASIS[0], 0, QRS_BINS), load(QRS_BASIS[2], 0, QRS_BINS)
    qrs = _levelled(raw, window, load(QRS_BASIS[1], 0, QRS_BINS), to_slope, lags)
    before = load(waves, QRS_BINS, WAVE_BINS)
    p, late_p = _p_wave(before, P_BASIS), _p_wave(before, LATE_P_BASIS)
    t = load(T_WINDOW, 0, WAVE_BINS) * load(waves, QRS_BINS + WAVE_BINS, WAVE_BINS)
    size, p_size, late_p_size, t_size = _norm(qrs), _norm(p), _norm(late_p), _norm(t)
    store(ventricles, QRS, qrs / size)
    store(ventricles, T_WAVE, t / t_size)
    store(atria, P_WAVE, p / p_size)
    store(atria, LATE_P_WAVE, late_p / late_p_size)

    slope = window * (load(waves, 1, QRS_BINS) - raw)
    store(slopes, 0, slope)
    slope_size, curvature_size = _norm(slope), _norm(load(slopes, 1, QRS_BINS) - slope)
    shares = slope * slope / (slope_size * slope_size)
    centre = (shares * lags).sum()
    # The second difference of the late P wave's bins.
    late = QRS_BINS + HALF_WAVE_BINS
    roughness = 2 * load(waves, late, HALF_WAVE_BINS) - load(waves, late - 1, HALF_WAVE_BINS)
    roughness = roughness - load(waves, late + 1, HALF_WAVE_BINS)
    sign = 1.0 if ventricles[QRS + R_BIN] >= 0 else -1.0
    return Measures(
        qrs_size=np.log(size * scale),
        p_size=np.log(p_size / size + FLOOR),
        late_p_size=np.log(late_p_size / size + FLOOR),
        t_size=np.log(t_size / size + FLOOR),
        width=np.log(size / slope_size + FLOOR),
        bluntness=np.log(slope_size / curvature_size + FLOOR),
        slope_centre=1.0 * centre,
        slope_spread=np.sqrt(TINY + (shares * (lags - centre) * (lags - centre)).sum()),
        crest=abs(qrs).max() / size,
        r_height=sign * waves[R_BIN],
        st_level=sign * squash(waves[QRS_BINS + WAVE_BINS + 1]),
        t_area=sign * squash(t.sum() / (4 * size)),
        tilt=sign * squash(QRS_BINS * (raw * to_slope).sum()),
        noise=squash(4 * _norm(roughness) / size),
        spike=squash(2 * spike),
        is_cut=1.0 * is_cut,
    )


@kernel
def squash(value: float) -> float:
    """Return a value that rises with this one, but stays within ±1."""
    return value / (1 + abs(value))
