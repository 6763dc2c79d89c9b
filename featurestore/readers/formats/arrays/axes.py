"""Which axis of an array is which: samples, channels or recordings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from featurestore.readers.channels import Signal
from featurestore.readers.leads import TWELVE_LEADS
from featurestore.readers.tabular.columns import rises

# Shorter arrays are settings, labels or ids.
FEWEST_SAMPLES = 50
# Twelve leads, three of Frank's, and one to spare.
MOST_UNNAMED_CHANNELS = 16
# Two leads of one real recording exceed this, and under 1 % of pairs of strangers do.
SAME_HEART_CORRELATION = 0.35
COMPARED_SAMPLES, COMPARED_BINS = 5000, 200


class Axes(NamedTuple):
    """The axis of each kind, or None where an array has only one channel or recording."""

    samples: int
    channels: int | None = None
    recordings: int | None = None


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """Return the axes that count: MATLAB gives even a vector two."""
    return [axis for axis, length in enumerate(shape) if length != 1]


def find_axes(
    shape: tuple[int, ...], n_ids: int, n_leads: int, starts: Callable[[Axes], list[Signal]]
) -> Axes:
    """Return the axes of an array with up to three.

    Args:
        shape: The array's.
        n_ids: How many ids of recordings the file has.
        n_leads: How many names of leads it has.
        starts: Gives the first samples of each channel, for a matrix that its shape leaves open.
    """
    axes = long_axes(shape)
    if len(axes) == 1:
        return Axes(axes[0])
    by_ids = next((axis for axis in axes if shape[axis] == n_ids), None)
    if len(axes) == 3 or by_ids is not None:
        recordings = axes[0] if by_ids is None else by_ids
        *channels, samples = sorted(set(axes) - {recordings}, key=shape.__getitem__)
        return Axes(samples, next(iter(channels), None), recordings)

    rows, columns = axes
    short, long = sorted(axes, key=shape.__getitem__)
    as_channels = Axes(long, channels=short)
    if shape[short] in (n_leads, len(TWELVE_LEADS)):
        return as_channels
    if shape[short] > MOST_UNNAMED_CHANNELS:
        lie_in_rows = shape[columns] >= FEWEST_SAMPLES
        return Axes(columns, recordings=rows) if lie_in_rows else Axes(rows, recordings=columns)
    if short == columns or _belong_together(starts(as_channels)):
        return as_channels
    return Axes(columns, recordings=rows)


def _belong_together(rows: list[Signal]) -> bool:
    """Return whether the first row is the others' time, or all are steep at the same moments."""
    if rises(rows[0]):
        return True
    with np.errstate(all="ignore"):
        slopes = np.abs(np.diff(np.nan_to_num(rows)))
        bin_starts = np.arange(0, slopes.shape[1], max(slopes.shape[1] // COMPARED_BINS, 2))
        steepness = np.add.reduceat(slopes, bin_starts, axis=1)
        correlations = np.corrcoef(steepness)[np.triu_indices(len(rows), 1)]
    return bool(np.median(np.nan_to_num(correlations)) > SAME_HEART_CORRELATION)
