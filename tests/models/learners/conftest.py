"""A small problem for each kind of learner."""

import numpy as np
import pytest

from featurestore.models.learners.inputs import TrainingData, Waveforms

COLUMNS = 6


def _features(rows, n_classes=3, seed=0, spread=0.15):
    """Each class raises a column of its own. The last columns are noise, null and constant."""
    random = np.random.default_rng(seed)
    y = np.arange(rows) % n_classes
    x = random.normal(0, spread, (rows, COLUMNS))
    x[np.arange(rows), y] += 1
    x[:, :4][random.random((rows, 4)) < 0.03] = np.nan
    x[:, 4], x[:, 5] = np.nan, 7
    # Columns of very different sizes, as milliseconds and millivolts are.
    x *= [1000, 1, 0.001, 1, 1, 1]
    return TrainingData(x.astype(np.float32), y, n_classes, groups=np.arange(rows) // 2)


def _waveforms(rows, n_classes=3, seed=0):
    """Each class is a sine of its own period, at any gain, offset and length, some with a gap."""
    random = np.random.default_rng(seed)
    y = np.arange(rows) % n_classes
    signals = []
    for code in y:
        time = np.arange(random.choice([128, 150, 200]))
        signal = np.sin(time / (1.5 * 3**code) + random.uniform(0, 1))
        signal += random.normal(0, 0.1, len(time))
        signal[40 : random.choice([40, 46])] = np.nan
        signals.append(signal * random.uniform(0.1, 100) + random.uniform(-5, 5))
    return TrainingData(Waveforms.of(signals), y, n_classes, groups=np.arange(rows) // 2)


@pytest.fixture(scope="session")
def features():
    return _features


@pytest.fixture(scope="session")
def waveforms():
    return _waveforms
