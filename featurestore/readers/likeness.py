"""What the samples say of channels whose names say nothing."""

from collections.abc import Sequence

import numpy as np

from featurestore.readers.channels import Samples, Signal
from featurestore.readers.leads import LIMB_LEADS, TWELVE_LEADS

# Each window holds a beat at 30 a minute. A few stretches are judged, lest one be noise.
WINDOW_S, WINDOWS, STRETCHES = 2.0, 5, 3
# Averaging over a cycle of the mains removes its hum, and leaves the flanks of a QRS complex.
SMOOTHING_S = 0.02
# White noise, EEG, pulse waves and breathing score under this; see `ecg_likeness`.
LIKE_AN_ECG = 3.5
# Clean leads score up to 100, and one is then as good as another.
HIGHEST_LIKENESS = 30.0
# A trigger is high or low. A QRS complex spends some of its time between.
FEWEST_BETWEEN = 0.005
CHEST_LEADS = TWELVE_LEADS[6:]
# The standard, MIMIC-IV-ECG's, Cabrera's, and the eight measured leads before the derived ones.
LEAD_ORDERS = (
    TWELVE_LEADS,
    ("I", "II", "III", "aVR", "aVF", "aVL", *CHEST_LEADS),
    ("aVL", "I", "-aVR", "II", "aVF", "III", *CHEST_LEADS),
    ("I", "II", *CHEST_LEADS, *LIMB_LEADS[2:]),
)
# Einthoven's and Goldberger's equations: each limb lead as so much of I and of II.
LIMB_WEIGHTS = {
    "I": (1.0, 0.0),
    "II": (0.0, 1.0),
    "III": (-1.0, 1.0),
    "aVR": (-0.5, -0.5),
    "aVL": (1.0, -0.5),
    "aVF": (-0.5, 1.0),
    "-aVR": (0.5, 0.5),
}
# Rounding, and filters that ran on each lead apart, leave a few percent.
MOST_RESIDUAL = 0.1


def ecg_likeness(samples: Samples, fs_hz: float) -> float:
    """Return how far the steepest rise and fall in two seconds stand above the usual slope.

    In each window that is `min(slope.max(), -slope.min()) / np.quantile(abs(slope), 0.7)`, and the
    result is their median. A QRS complex is steep both ways; a pulse wave only rises steeply.
    """
    width = max(round(SMOOTHING_S * fs_hz), 1)
    length = min(round(WINDOW_S * fs_hz), samples.length - 2 * width)
    if length < fs_hz / 2:
        return 0.0
    span = min(WINDOWS * length + 2 * width, samples.length)
    n_stretches = min(STRETCHES, samples.length // span)
    ratios = []
    for middle in np.linspace(0, samples.length - span, n_stretches + 2)[1:-1]:
        values = samples.read(int(middle), int(middle) + span)
        with np.errstate(all="ignore"):
            steps = values[width:] - values[:-width]
            slopes = np.convolve(steps, np.ones(width), "valid")
            windows = slopes[: len(slopes) // length * length].reshape(-1, length)
            for window in () if _is_two_levelled(values) else windows:
                if len(valid := window[np.isfinite(window)]) > length / 2:
                    ratio = min(valid.max(), -valid.min()) / np.quantile(np.abs(valid), 0.7)
                    ratios.append(np.nan_to_num(ratio).clip(0, HIGHEST_LIKENESS))
    return float(np.median(ratios)) if ratios else 0.0


def _is_two_levelled(values: Signal) -> bool:
    valid = values[~np.isnan(values)].clip(-1e30, 1e30)
    if len(valid) == 0:
        return True
    low, high = valid.min(), valid.max()
    return bool(np.mean(np.abs(valid - (low + high) / 2) < 0.4 * (high - low)) < FEWEST_BETWEEN)


def lead_order(rows: Sequence[Signal]) -> tuple[str, ...] | None:
    """Return the names of 3, 6, or 12 and more leads, if their limb leads add up in a known order.

    Those after the twelfth get no name.
    """
    if len(rows) not in (3, 6) and len(rows) < len(TWELVE_LEADS):
        return None
    length = min(map(len, rows))
    with np.errstate(all="ignore"):
        steps = np.nan_to_num([row[:length] - np.roll(row[:length], 8) for row in rows[:12]])
        for order in LEAD_ORDERS:
            limbs = {n: row for n, row in zip(order, steps, strict=False) if n in LIMB_WEIGHTS}
            if len(limbs) < min(len(rows), len(LIMB_LEADS)) or "II" not in limbs:
                continue
            predicted = np.array([LIMB_WEIGHTS[name] for name in limbs]) @ [limbs["I"], limbs["II"]]
            residual = np.abs(predicted - list(limbs.values())).sum(axis=1).max()
            if residual < MOST_RESIDUAL * np.sort(np.abs(predicted).sum(axis=1))[1]:
                return order[: len(rows)]
    return None
