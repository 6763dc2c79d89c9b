import numpy as np
import pytest
from scipy import linalg
from sklearn.linear_model import orthogonal_mp

from featurestore.features import compressed
from featurestore.features.compressed import COMPRESSED, RATIOS
from featurestore.features.registry import resolve
from featurestore.signal.simulation import simulate

ECG = simulate(fs_hz=128, duration_s=21, seed=1)


def test_the_vectors_are_the_papers(tables_of):
    rows = tables_of([COMPRESSED], ECG.signal, 128)["compressed"].to_pylist()
    assert [(row["start_s"], row["end_s"]) for row in rows] == [(s, s + 2) for s in range(0, 20, 2)]
    for row, x in zip(rows, ECG.signal[:2560].reshape(10, 256), strict=True):
        p = np.abs(x - x.mean()) > 0.3
        assert row["piv"] == p.tolist()
        for ratio, count in {2: 128, 4: 64, 6: 42, 8: 32}.items():
            phi = linalg.circulant(p).T[::ratio][:count]
            np.testing.assert_allclose(row[f"y_cr{ratio}_mv"], phi @ x, atol=1e-5)
            assert row[f"prd_cr{ratio}_percent"] is None


def test_the_second_row_of_the_matrix_starts_as_in_equation_2():
    numbered = np.arange(1, 257)
    phi = compressed.sensing_matrix(numbered, 4)
    assert (phi[1, 0], phi[1, -1], phi[-1, 0], phi[-1, -1]) == (256 - 4 + 1, 256 - 4, 4 + 1, 4)


def test_pan_tompkins_counts_each_frames_beats_at_any_rate(tables_of):
    ecg = simulate(fs_hz=360, duration_s=130, seed=1)
    table = tables_of([COMPRESSED], ecg.signal, 360)["compressed"]
    expected, _ = np.histogram(ecg.times_s["r_peak"], np.arange(0, 131, 2))
    np.testing.assert_array_equal(table["start_s"], np.arange(0, 130, 2))
    assert np.mean(table["pan_tompkins_count"].to_numpy() == expected) > 0.9


def test_a_frame_that_holds_a_gap_has_no_row(tables_of):
    signal = ECG.signal.copy()
    signal[500:530] = np.nan
    table = tables_of([COMPRESSED], signal, 128)["compressed"]
    assert table["start_s"].to_pylist() == [0, *range(6, 20, 2)]


def test_the_dictionary_is_mexican_hats_of_unit_energy_and_a_constant():
    dictionary = compressed.mexican_hat_dictionary()
    assert dictionary.shape == (256, 128 + 64 + 32 + 16 + 8 + 4 + 2 + 1 + 1)
    assert (dictionary[:, -1] == 1).all()
    width_4_at_100 = dictionary[:, 128 + 25]
    assert width_4_at_100.argmax() == 100
    assert width_4_at_100[[96, 104]] == pytest.approx(0)
    assert np.linalg.norm(width_4_at_100) == pytest.approx(1)


def test_the_pursuit_is_scikit_learns_on_columns_of_length_one():
    random = np.random.default_rng(0)
    atoms, target = random.normal(size=(40, 100)), random.normal(size=40)
    atoms /= np.linalg.norm(atoms, axis=0)
    expected = orthogonal_mp(atoms, target, n_nonzero_coefs=12)
    np.testing.assert_allclose(compressed.pursue(atoms, target, 12), expected, atol=1e-9)


def test_a_frame_of_a_few_atoms_is_rebuilt():
    frame = compressed.mexican_hat_dictionary()[:, [20, 90, 140, 255]] @ [2.0, 2.0, 0.5, 0.1]
    piv = compressed.power_information(frame, 0.3)
    rebuilt = compressed.reconstruct(compressed.compress(frame, piv, 2), piv, 2)
    np.testing.assert_allclose(rebuilt, frame, atol=1e-3)


def test_a_vector_with_no_bit_set_rebuilds_nothing():
    assert not compressed.reconstruct(np.zeros(64), np.zeros(256, bool), 4).any()


def test_prd_of_a_worked_example():
    assert compressed.prd_percent(np.array([3.0, 4.0]), np.array([3.0, 3.0])) == pytest.approx(20)


def test_the_error_of_reconstruction_grows_with_the_ratio(tables_of):
    table = tables_of(resolve([], "r=compressed:reconstruct=true"), ECG.signal, 128)["r"]
    errors = [np.median(table[f"prd_cr{ratio}_percent"]) for ratio in RATIOS]
    assert errors[0] < 25
    assert errors[0] < errors[1] < errors[3]
