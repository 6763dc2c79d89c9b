import tracemalloc

import numpy as np
import pytest

from featurestore.models.learners.inputs import Waveforms
from featurestore.models.learners.standardise import standardised


@pytest.mark.parametrize("build", [Waveforms.of, Waveforms.spooled])
@pytest.mark.parametrize("signals", [[[1, 2, 3], [], [4, 5]], [[], []], []])
def test_waveforms_give_back_their_signals_in_any_order(build, signals):
    waveforms = build(np.array(signal) for signal in signals)
    assert [signal.tolist() for signal in waveforms] == signals
    backwards = waveforms[np.arange(len(signals))[::-1]]
    assert [signal.tolist() for signal in backwards] == signals[::-1]


def test_spooled_waveforms_are_not_held_in_memory():
    tracemalloc.start()
    waveforms = Waveforms.spooled(np.full(10_000, row, np.float32) for row in range(200))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < waveforms.samples.nbytes / 10
    assert [signal[-1] for signal in waveforms] == list(range(200))


def test_a_fold_of_a_fold_has_the_right_rows_and_shares_their_inputs(features):
    data = features(12)
    inner = data.take(np.arange(12) >= 4).take(np.array([3, 0]))
    assert inner.x is data.x
    assert inner.y.tolist() == [data.y[7], data.y[4]]
    np.testing.assert_array_equal(inner.inputs(), data.x[[7, 4]])


def test_standardising_ignores_invalid_samples_and_keeps_a_flat_signal_flat():
    assert standardised(np.array([10, np.nan, 14], np.float32)).tolist() == [-1, 0, 1]
    assert not standardised(np.full(3000, 0.1, np.float32)).any()
