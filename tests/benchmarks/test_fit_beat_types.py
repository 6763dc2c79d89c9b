import numpy as np
import pytest

from benchmarks.beat_type_examples import simulated
from benchmarks.beat_type_scores import type_counts


def test_networks_fitted_on_simulated_hearts_type_the_beats_of_others(monkeypatch):
    pytest.importorskip("torch")
    from benchmarks import fit_beat_types

    monkeypatch.setattr(fit_beat_types, "EPOCHS", (20, 20))
    examples = list(simulated(120, np.random.default_rng(0)))
    lessons = [fit_beat_types.lesson_of(each) for each in examples[:100]]
    networks = {"signal": fit_beat_types.fit(lessons, "signal")}
    right, marked, called = sum(type_counts(each, networks) for each in examples[100:]).T
    assert (2 * right / (marked + called) > 0.7).all()
