"""One drawn PAC, PVC and pause in a regular rhythm: each column describes the right beat."""

import numpy as np
import pytest

PAC, PVC, LATE = 6, 14, 22
RR_S = np.full(30, 0.9)
RR_S[[PAC, PAC + 1, PVC, PVC + 1, LATE]] *= [0.7, 1.2, 0.6, 1.3, 1.4]


def but(number, value, usual):
    return np.where(np.arange(30) == number, value, usual)


@pytest.fixture(scope="module")
def row(drawn):
    p_mv = but(PVC, 0, but(PAC, -0.12, 0.12))
    shape = {
        "qrs_mv": but(PVC, 1.5, 1),
        "qrs_s": but(PVC, 0.03, 0.012),
        "t_mv": but(PVC, -0.4, 0.3),
    }
    return drawn(np.cumsum(RR_S), p_mv=p_mv, **shape)


def gaussian(height_mv, width_s):
    wave = height_mv * np.exp(-0.5 * (np.arange(-8, 9) / 100 / width_s) ** 2)
    return wave - wave.mean()


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("earliest_beat", PAC),
        ("atrial_suspect", PAC),
        ("ventricular_suspect", PVC),
        ("oddest_beat", PVC),
        ("latest_beat", LATE),
    ],
)
def test_each_kind_is_its_beat(row, name, number):
    found = {key.removeprefix(f"{name}_").removesuffix("_ratio"): row[key] for key in row}
    usual = gaussian(1, 0.012)
    qrs = gaussian(1.5, 0.03) if number == PVC else usual
    expected = {
        "coupling": RR_S[number] / 0.9,
        "step": RR_S[number] / RR_S[number - 1],
        "pause": RR_S[number + 1] / 0.9,
        "correlation": np.corrcoef(qrs, usual)[0, 1],
        "size": np.linalg.norm(qrs) / np.linalg.norm(usual),
        "neighbour": 1,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=0.03)
    assert found["score"] > found["runner_up"] or np.isnan(found["runner_up"])
    assert found["noise"] < 0.1
    assert (found["width"] > 1.5) == (found["qrs_change"] > 10) == (number == PVC)
    assert (found["t_change"] > 10) == (number == PVC)
    assert (found["p_change"] > 10) == (number != LATE)


def test_the_counts(row):
    expected = {
        "premature_atrial_count": 1,
        "premature_ventricular_count": 1,
        "odd_beat_count": 1,
        "odd_beat_ratio": 1 / 30,
        "early_beat_ratio": 2 / 30,
        "odd_twin_correlation_ratio": np.nan,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_two_aberrant_beats_correlate_if_they_share_a_focus(drawn, sign):
    qrs_mv, qrs_s = but(PAC, 1.5 * sign, but(PVC, 1.5, 1)), but(PAC, 0.03, but(PVC, 0.03, 0.012))
    row = drawn(np.cumsum(RR_S), qrs_mv=qrs_mv, qrs_s=qrs_s)
    correlation = row["odd_twin_correlation_ratio"]
    assert correlation > 0.95 if sign == 1 else correlation < 0
