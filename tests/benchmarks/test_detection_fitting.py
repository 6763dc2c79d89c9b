"""The fitting scripts still run, and fit the functions that the package computes."""

import numpy as np
import pytest

from benchmarks import delineation_examples, detection_edits, detection_examples, fit_detector
from benchmarks.detection_scores import compare
from featurestore.signal.delineation import cnn
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.simulation import simulate


def test_a_detector_fitted_on_simulated_ecg_finds_other_simulated_beats():
    random = np.random.default_rng(0)
    motion = random.normal(size=10_000)
    examples = [
        detection_edits.made_harder(example, motion, random)
        for example in detection_examples.simulated_examples(100, random)
    ]
    weights = fit_detector.fit(fit_detector.prepare(examples) * 4)
    ecg = simulate("ectopic")
    beats = detect_beats(ecg.signal, ecg.fs_hz, weights=weights)
    assert compare(ecg.beats, beats, ecg.fs_hz).f1_percent > 95


def test_the_delineators_kernels_compute_what_pytorch_fits():
    torch = pytest.importorskip("torch")
    from benchmarks import fit_delineator

    ecg = simulate(fs_hz=delineation_examples.FS_HZ)
    marks = np.column_stack([ecg.times_s[name] for name in cnn.BOUNDS])[1:-1] * ecg.fs_hz
    example = delineation_examples.Example("simulated", "", ecg.signal, marks)
    lesson, network = fit_delineator.prepare([example])[0], cnn.shipped_network()
    parts = [torch.from_numpy(part) for part in network]
    expected = fit_delineator.logits_of(parts, torch.from_numpy(lesson.channels[None]))[0]
    np.testing.assert_allclose(cnn.logits_of(lesson.channels, network), expected, atol=1e-3)
    assert np.abs(lesson.targets.argmax(axis=1) - expected.numpy().argmax(axis=1)).max() <= 3
