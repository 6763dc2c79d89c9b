"""The figures of docs/signal.md, held."""

import numpy as np
import pytest
import wfdb

from benchmarks.detection import DETECTORS, our_waves
from benchmarks.detection_scores import compare, records_in, score_beats, score_waves
from featurestore import detect_beats


@pytest.mark.parametrize(
    ("method", "database", "least_f1"),
    [
        ("default", "mitdb", 99.85),
        ("default", "svdb", 99.9),
        ("default", "nstdb", 99.0),
        ("default", "cpsc2021", 99.2),
        ("sombrero", "mitdb", 99.4),
        ("bandpass", "mitdb", 99.2),
    ],
)
def test_beats_agree_with_cardiologists(real_data, method, database, least_f1):
    agreement, _ = score_beats(records_in(real_data(database)), DETECTORS[method])
    assert agreement.f1_percent >= least_f1


def test_waves_agree_with_cardiologists(real_data):
    scores = score_waves(records_in(real_data("ludb")), our_waves)
    limits = {
        "p_onset": (96.5, 15),
        "p_offset": (96.5, 12.5),
        "qrs_onset": (99.5, 11),
        "qrs_offset": (99.5, 11),
        "t_offset": (99.3, 23),
    }
    for point, (least_f1, most_sd_ms) in limits.items():
        assert scores[point].f1_percent >= least_f1, point
        assert scores[point].sd_ms <= most_sd_ms, point
        assert abs(scores[point].mean_ms) <= 4, point


@pytest.mark.parametrize(
    "form", ["inverted", "offset", "mains", "rate_100", "rate_128", "rate_1000"]
)
def test_one_recording_has_the_same_beats_in_any_form(real_data, form):
    def beats_s(name):
        record = wfdb.rdrecord(real_data("forms") / "files" / name)
        return detect_beats(record.p_signal[:, 0], record.fs) / record.fs

    agreement = compare(beats_s("clean"), beats_s(form), 1.0)
    assert (agreement.missed, agreement.invented) == (0, 0)
    assert np.abs(agreement.errors_ms).max() <= 10
