"""Laudato's compressed sensing of a frame of ECG, and the frame's reconstruction."""

import functools
import warnings

import numpy as np

from featurestore.signal.arrays import Flags, Floats, Indices

FRAME_SAMPLES = 256
# The paper gives no rule for stopping. Measurements are nearly dependent, so an exact fit is wild.
ATOMS_PER_MEASUREMENT = 0.5


def power_information(frames_mv: Floats, threshold_mv: float) -> Flags:
    """Return which samples lie further than the threshold from their frame's mean (equation 1)."""
    return np.abs(frames_mv - frames_mv.mean(axis=-1, keepdims=True)) > threshold_mv


def sensing_matrix(piv: Flags, ratio: int) -> Floats:
    """Return Φ: the vector, and below each row the same rotated by the ratio (equation 2).

    Where the ratio doesn't divide the frame, the number of rows is rounded down.
    """
    return piv[_rotations(ratio)].astype(np.float64)


def compress(frame_mv: Floats, piv: Flags, ratio: int) -> Floats:
    """Return y = Φx."""
    return sensing_matrix(piv, ratio) @ frame_mv


def reconstruct(measurements_mv: Floats, piv: Flags, ratio: int) -> Floats:
    """Return the frame that orthogonal matching pursuit finds in the dictionary (equation 6).

    A vector with no bit set measures nothing, and gives a frame of zeros.
    """
    from sklearn.linear_model import orthogonal_mp

    if not piv.any():
        return np.zeros(FRAME_SAMPLES)
    sensed = sensing_matrix(piv, ratio) @ mexican_hat_dictionary()
    lengths = np.linalg.norm(sensed, axis=0)
    lengths[lengths == 0] = 1
    atoms = int(ATOMS_PER_MEASUREMENT * len(measurements_mv))
    with warnings.catch_warnings():
        # That the pursuit ended early means that fewer atoms were enough.
        warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended", RuntimeWarning)
        weights = orthogonal_mp(sensed / lengths, measurements_mv, n_nonzero_coefs=atoms)
    return mexican_hat_dictionary() @ (weights / lengths)


def prd_percent(frame: Floats, reconstructed: Floats) -> float:
    """Return the percentage root-mean-square difference, against the frame less its mean."""
    spread = np.linalg.norm(frame - frame.mean())
    return float(100 * np.linalg.norm(frame - reconstructed) / spread) if spread else np.nan


@functools.cache
def mexican_hat_dictionary() -> Floats:
    """Return Ψ by [sample, atom]: hats of widths 2, 4 ... 256, then ones (equations 3 to 5)."""
    samples = np.arange(FRAME_SAMPLES)[:, None]
    atoms = []
    for power in range(1, FRAME_SAMPLES.bit_length()):
        width = 2**power
        u = (samples - np.arange(0, FRAME_SAMPLES, width)) / width
        atoms.append(2 / (np.sqrt(3 * width) * np.pi**0.25) * (1 - u**2) * np.exp(-(u**2) / 2))
    return np.hstack([*atoms, np.ones((FRAME_SAMPLES, 1))])


@functools.cache
def _rotations(ratio: int) -> Indices:
    shifts = ratio * np.arange(FRAME_SAMPLES // ratio)[:, None]
    return (np.arange(FRAME_SAMPLES) - shifts) % FRAME_SAMPLES
