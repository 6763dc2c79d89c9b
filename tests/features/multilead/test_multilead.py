import numpy as np
import pytest

from featurestore import compute_features, feature_set
from featurestore.errors import UsageError
from featurestore.signal.multilead.vectors import KORS
from featurestore.signal.simulation import LIMB_LEADS, TWELVE_LEADS, Episode, simulate_leads

QUIET = {"fs_hz": 500, "duration_s": 10, "heart_rate_bpm": 62, "noise_mv": 0.005}
ECG = simulate_leads(axis_deg=45, **QUIET)
INTERVALS = ("global_pr_ms", "global_qrs_ms", "global_qt_ms")


def true_ms(ecg, start, end):
    return 1000 * np.nanmedian(ecg.times_s[end] - ecg.times_s[start])


def rewired(signal, lead_i, lead_ii):
    """Return the signal with I and II made of so much of the true I and II."""
    limbs = signal[:, :2] @ np.array([lead_i, lead_ii]).T @ LIMB_LEADS.T
    return np.column_stack([limbs, signal[:, 6:]])


@pytest.mark.parametrize("seed", range(4))
def test_global_intervals_are_the_simulators(twelve, seed):
    ecg = simulate_leads(fs_hz=500, duration_s=10, seed=seed)
    row, rr_s = twelve(ecg.signal)[1], np.diff(ecg.times_s["r_peak"]).mean()
    assert row["global_pr_ms"] == pytest.approx(true_ms(ecg, "p_onset", "qrs_onset"), abs=12)
    assert row["global_qrs_ms"] == pytest.approx(true_ms(ecg, "qrs_onset", "qrs_offset"), abs=15)
    assert row["global_qt_ms"] == pytest.approx(true_ms(ecg, "qrs_onset", "t_offset"), abs=20)
    assert row["global_qtc_bazett_ms"] == pytest.approx(row["global_qt_ms"] / rr_s**0.5, abs=1)
    assert row["global_qtc_fridericia_ms"] == pytest.approx(
        row["global_qt_ms"] / rr_s ** (1 / 3), abs=1
    )


@pytest.mark.parametrize("axis_deg", [-150, -60, 0, 45, 110])
def test_the_axes_are_the_simulators(twelve, axis_deg):
    ecg = simulate_leads(axis_deg=axis_deg, p_axis_deg=40, t_axis_deg=20, **QUIET)
    row = twelve(ecg.signal)[1]
    found = [row[f"{wave}_axis_deg"] for wave in ("p", "qrs", "t")]
    assert found == pytest.approx([40, axis_deg, 20], abs=6)
    assert row["frontal_qrs_t_angle_deg"] == pytest.approx(abs(axis_deg - 20), abs=8)


def test_vectors_and_criteria_follow_from_the_leads_by_their_definitions(twelve):
    by_lead, row = twelve(ECG.signal)

    def of(column, names=("I", "II", *TWELVE_LEADS[6:])):
        return np.array([by_lead[name][column] for name in names])

    qrs, t = KORS @ of("qrs_area_mv_ms"), KORS @ of("t_area_mv_ms")
    cosine = qrs @ t / np.linalg.norm(qrs) / np.linalg.norm(t)
    r, s = of("qrs_positive_mv", TWELVE_LEADS), -of("qrs_negative_mv", TWELVE_LEADS)
    expected = {
        "spatial_qrs_t_angle_deg": np.degrees(np.arccos(cosine)),
        "ventricular_gradient_mv_ms": np.linalg.norm(qrs + t),
        "sokolow_lyon_mv": s[6] + r[10:].max(),
        "cornell_mv": r[4] + s[8],
        "limb_qrs_mv": (r + s)[:6].max(),
        "r_progression_mv": r[9] - r[6],
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.02)
    assert np.ceil(row["transition_lead"]) == 1 + np.argmax(r[6:] >= s[6:])


@pytest.mark.parametrize(("gain", "is_low"), [(1, False), (0.2, True)])
def test_low_voltage(twelve, gain, is_low):
    row = twelve(gain * ECG.signal)[1]
    assert (row["low_limb_voltage"], row["low_chest_voltage"]) == (is_low, is_low)


def test_p_terminal_force_is_depth_times_duration(twelve):
    time_s, signal = np.arange(len(ECG.signal)) / 500, ECG.signal.copy()
    for onset_s, offset_s in zip(ECG.times_s["p_onset"], ECG.times_s["p_offset"], strict=True):
        inside = (time_s >= onset_s) & (time_s < offset_s)
        signal[inside, 6] = 0.1 * np.sin(
            2 * np.pi * (time_s[inside] - onset_s) / (offset_s - onset_s)
        )
    expected = -0.1 * true_ms(ECG, "p_onset", "p_offset") / 2
    assert twelve(signal)[1]["p_terminal_force_mv_ms"] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(
    ("lead_i", "lead_ii", "is_swapped"),
    [
        ((1, 0), (0, 1), False),
        ((-1, 0), (-1, 1), True),
        ((1, -1), (0, -1), True),
        ((1, -1), (0, 0.02), True),
    ],
    ids=["right", "arms", "right arm and left leg", "right arm and right leg"],
)
def test_swapped_limb_electrodes_are_flagged(twelve, lead_i, lead_ii, is_swapped):
    ecg = simulate_leads(axis_deg=0, **QUIET)
    assert twelve(rewired(ecg.signal, lead_i, lead_ii))[1]["limb_electrodes_swapped"] is is_swapped


def test_a_lead_that_lies_across_the_axis_is_no_swap_and_costs_no_criterion(twelve):
    row = twelve(simulate_leads(axis_deg=30, **QUIET).signal)[1]
    assert (row["limb_electrodes_swapped"], row["low_limb_voltage"]) == (False, False)


def test_flutter_has_an_atrial_rate_and_no_pr(twelve):
    flutter = Episode("flutter", -5, 30)
    ecg = simulate_leads(episodes=[flutter], **QUIET)
    row = twelve(ecg.signal)[1]
    conduction = row["flutter_rate_bpm"] * np.median(np.diff(ecg.times_s["r_peak"])) / 60
    assert 240 <= row["flutter_rate_bpm"] <= 350
    assert conduction == pytest.approx(round(conduction), abs=0.06)
    assert row["global_pr_ms"] is None


@pytest.mark.parametrize("rate_bpm", [50, 85, 100, 120, 145])
def test_sinus_rhythm_has_no_flutter_rate(twelve, rate_bpm):
    row = twelve(simulate_leads(**QUIET | {"heart_rate_bpm": rate_bpm}).signal)[1]
    assert row["flutter_rate_bpm"] is None
    assert row["global_pr_ms"] > 0


def test_af_has_no_p_wave_and_fibrillation_no_measure(twelve):
    row = twelve(simulate_leads("af", fs_hz=500, duration_s=10).signal)[1]
    assert [row[name] for name in ("global_pr_ms", "p_axis_deg", "flutter_rate_bpm")] == [None] * 3
    by_lead, row = twelve(simulate_leads("vf", fs_hz=500, duration_s=10).signal)
    assert (by_lead, set(row.values())) == ({}, {0, None})


@pytest.mark.parametrize("lead", ["I", "II", "V2"])
@pytest.mark.parametrize("fault", ["flat", "noise"])
def test_a_dead_lead_changes_no_beat_and_hardly_an_interval(lead, fault):
    broken = ECG.signal.copy()
    broken[:, TWELVE_LEADS.index(lead)] = np.random.default_rng(0).normal(size=5000) * (
        fault == "noise"
    )
    whole, without = (
        compute_features(each, 500, leads=TWELVE_LEADS) for each in (ECG.signal, broken)
    )
    peaks_s = [tables["beats"]["r_peak_s"].to_numpy() for tables in (whole, without)]
    np.testing.assert_allclose(*peaks_s, atol=0.01)
    for name in (*INTERVALS, "qrs_axis_deg"):
        assert without["multilead"][name][0].as_py() == pytest.approx(
            whole["multilead"][name][0].as_py(), abs=6
        )
    assert without["segments"]["status"].to_pylist() == ["ok"]
    assert without["hrv"]["median_nn_ms"].null_count == 0
    # The single-lead sets measure lead II, or nothing.
    assert without["af"]["r_amplitude_mv"].null_count == (lead == "II")
    assert without["beats"]["r_amplitude_mv"].null_count == (lead == "II") * len(peaks_s[0])


def test_leads_with_no_standard_name_have_intervals_and_no_axis(twelve):
    by_lead, row = twelve(ECG.signal[:, [1, 7, 10]], names=["ECG1", "ECG2", "ECG3"])
    assert list(by_lead) == ["ECG1", "ECG2", "ECG3"]
    assert None not in [row[name] for name in INTERVALS]
    assert {row[name] for name in ("qrs_axis_deg", "cornell_mv", "limb_electrodes_swapped")} == {
        None
    }


def test_a_users_set_gets_each_lead_by_name():
    @feature_set
    def v1(segment):
        return {"lowest_mv": segment.leads["V1"].min()}

    found = compute_features(ECG.signal, 500, v1, leads=TWELVE_LEADS)["v1"]["lowest_mv"][0].as_py()
    assert found == pytest.approx(ECG.signal[:, 6].min())


def test_the_single_lead_sets_measure_the_lead_that_is_named():
    together = compute_features(ECG.signal, 500, "af", leads=TWELVE_LEADS, lead="V5")["af"]
    assert together.equals(compute_features(ECG.signal[:, 10], 500, "af")["af"])


def test_leads_by_samples_is_refused():
    with pytest.raises(UsageError, match="samples × leads"):
        compute_features(ECG.signal.T, 500, leads=TWELVE_LEADS)


@pytest.mark.parametrize("lead_s", [0.02, 0.17], ids=["ventricular", "atrial"])
def test_a_pacing_spike_is_counted_and_is_no_part_of_a_wave(twelve, lead_s):
    paced = ECG.signal.copy()
    for onset_s in ECG.times_s["qrs_onset"][1:]:
        paced[round((onset_s - lead_s) * 500) + np.arange(2)] += 1.5
    (by_lead, row), (by_lead_without, without) = twelve(paced), twelve(ECG.signal)
    assert (row["pacing_spike_count"], without["pacing_spike_count"]) == (1, 0)
    assert row["global_qrs_ms"] == pytest.approx(without["global_qrs_ms"], abs=4)
    for name in ("r_amplitude_mv", "p_amplitude_mv"):
        assert by_lead["V1"][name] == pytest.approx(by_lead_without["V1"][name], abs=0.03)
