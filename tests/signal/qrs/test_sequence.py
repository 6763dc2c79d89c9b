import itertools

import numpy as np
import pytest

from featurestore.signal.qrs.candidates import REFRACTORY_PERIOD
from featurestore.signal.qrs.sequence import (
    BIN_OF_INTERVAL,
    LONGEST_INTERVAL,
    N_BINS,
    best_sequence,
)


@pytest.mark.parametrize("seed", range(10))
def test_the_best_sequence_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    samples = random.choice([10, 30, 100, 500], 8).cumsum()
    scores, by_bin = (random.normal(size=size).astype(np.float32) for size in (8, (1, N_BINS)))

    def total(path):
        intervals = np.diff(samples[path]).clip(max=LONGEST_INTERVAL)
        allowed = (intervals >= REFRACTORY_PERIOD).all()
        return scores[path].sum() + by_bin[0, BIN_OF_INTERVAL[intervals]].sum() if allowed else -1

    paths = [list(path) for size in range(9) for path in itertools.combinations(range(8), size)]
    found = best_sequence(samples, np.zeros(8, np.int64), scores, by_bin)
    assert found.tolist() == max(paths, key=total)
