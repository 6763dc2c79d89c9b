"""The sequence of candidates that the scores favour: a conditional random field over time."""

import numpy as np

from featurestore._jit.arrays import ABSENT, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore.signal.qrs.candidates import REFRACTORY_PERIOD, WORK_HZ

# RR intervals are judged in bins 7 % apart. All pauses share the last, which is past 20 a minute.
LONGEST_INTERVAL = round(3.8 * WORK_HZ)
N_BINS = 48
LOG_SECONDS = np.log(np.arange(LONGEST_INTERVAL + 1).clip(1) / WORK_HZ)
BIN_LOG_SECONDS = np.linspace(LOG_SECONDS[REFRACTORY_PERIOD], LOG_SECONDS[-1], N_BINS)
BIN_OF_INTERVAL = np.abs(LOG_SECONDS[:, None] - BIN_LOG_SECONDS).argmin(axis=1)


@kernel
def best_sequence(
    samples: Indices, groups: Indices, scores: Singles, interval_scores: Singles
) -> Indices:
    """Return the numbers of the candidates on the path with the highest sum (Viterbi's method).

    The sum is of their scores and of those of their intervals, which have a row for each group.
    """
    count = len(samples)
    totals, previous = np.empty(count), np.empty(count, np.int64)
    # Candidates before `recent` are all a pause away, so only the best of them matters.
    recent, best_distant, last = 0, ABSENT, ABSENT
    for i in range(count):
        while samples[i] - samples[recent] > LONGEST_INTERVAL:
            if best_distant == ABSENT or totals[recent] > totals[best_distant]:
                best_distant = recent
            recent += 1
        by_bin = interval_scores[groups[i]]
        best, origin = 0.0, ABSENT
        if best_distant != ABSENT and totals[best_distant] + by_bin[-1] > best:
            best, origin = totals[best_distant] + by_bin[-1], best_distant
        for j in range(recent, i):
            interval = samples[i] - samples[j]
            total = totals[j] + by_bin[BIN_OF_INTERVAL[interval]]
            if interval >= REFRACTORY_PERIOD and total > best:
                best, origin = total, j
        totals[i], previous[i] = best + scores[i], origin
        if totals[i] > (0.0 if last == ABSENT else totals[last]):
            last = i
    path, start = np.empty(count, np.int64), count
    while last != ABSENT:
        start -= 1
        path[start], last = last, previous[last]
    return path[start:]
