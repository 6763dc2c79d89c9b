"""Invalid samples and flat stretches: where they are, and a signal without them."""

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel

# So few invalid samples can't hide a beat, and a straight line stands in for them.
LONGEST_MENDED_S = 0.02
# Longer than the rest between a T wave and the next P wave at 30 beats a minute.
SHORTEST_FLAT_S = 1.5


@kernel
def usable_stretches(signal: Floats, fs_hz: float) -> Indices:
    """Return a row of (start, stop) for each stretch between gaps.

    A gap is more than 20 ms of invalid samples, or 1.5 s of one value. A signal that never
    changes has no stretch, however short it is.
    """
    count = len(signal)
    longest_mended = int(LONGEST_MENDED_S * fs_hz)
    shortest_flat = max(2, min(int(SHORTEST_FLAT_S * fs_hz), count))
    # Any gap holds a multiple of this step, so the samples between need no look.
    step = longest_mended + 1
    stretches = np.empty((count // step + 2, 2), np.int64)
    found = start = probe = 0
    while probe < count:
        if not _may_be_gap(signal, probe, (shortest_flat - 1) // 2):
            probe += step
            continue
        first, stop = _run_around(signal, probe)
        shortest_gap = shortest_flat if np.isfinite(signal[probe]) else min(step, count)
        if stop - first >= shortest_gap:
            stretches[found, 0], stretches[found, 1] = start, first
            found += first - start >= step
            start = stop
        probe = max(probe + step, stop)
    stretches[found, 0], stretches[found, 1] = start, count
    return stretches[: found + (count - start >= step)]


@kernel
def _may_be_gap(signal: Floats, index: int, reach: int) -> bool:
    """A flat run that holds the index reaches at least half of its length to one side of it."""
    value = signal[index]
    before, after = signal[max(index - reach, 0)], signal[min(index + reach, len(signal) - 1)]
    return (before == value) | (after == value) | (not np.isfinite(value))


@kernel
def _run_around(signal: Floats, index: int) -> tuple[int, int]:
    """Return the bounds of the run of equal samples, or of invalid ones, that holds the index."""
    first, stop, value = index, index + 1, signal[index]
    while first > 0 and _alike(signal[first - 1], value):
        first -= 1
    while stop < len(signal) and _alike(signal[stop], value):
        stop += 1
    return first, stop


@kernel
def _alike(first: float, second: float) -> bool:
    return first == second or not (np.isfinite(first) or np.isfinite(second))


@kernel
def bridge_gaps(signal: Floats, stretches: Indices) -> Floats:
    """Return the signal with straight lines across its gaps and invalid samples.

    A signal that has neither is returned itself, and one with no usable sample becomes zeros.
    """
    valid = 0
    for i in range(len(signal)):
        valid += np.isfinite(signal[i])
    if len(stretches) == 1 and stretches[0, 1] - stretches[0, 0] == valid == len(signal):
        return signal
    bridged = np.zeros(len(signal))
    last = -1
    for row in range(len(stretches)):
        for i in range(stretches[row, 0], stretches[row, 1]):
            if np.isfinite(signal[i]):
                origin = signal[last] if last >= 0 else signal[i]
                for j in range(last + 1, i):
                    bridged[j] = origin + (signal[i] - origin) * (j - last) / (i - last)
                bridged[i], last = signal[i], i
    if last >= 0:
        bridged[last:] = signal[last]
    return bridged


@kernel
def stretch_numbers(samples: Indices, stretches: Indices) -> Indices:
    """Return the row of the stretch that holds each of the rising sample indices; -1 in a gap."""
    numbers = np.empty(len(samples), np.int64)
    row = 0
    for i in range(len(samples)):
        while row < len(stretches) and stretches[row, 1] <= samples[i]:
            row += 1
        numbers[i] = row if row < len(stretches) and stretches[row, 0] <= samples[i] else -1
    return numbers
