"""Laudato's compressed sensing of a frame of ECG, and the frame's reconstruction."""

import functools

import numpy as np

from featurestore.signal.arrays import Flags, Floats, Indices

FRAME_SAMPLES = 256
# The paper gives no rule for stopping. No more atoms than this can be told apart from others.
ATOMS_PER_MEASUREMENT = 0.5
# What is left of the measurements once they are explained as well as single precision holds them.
NEGLIGIBLE_RESIDUAL = 1e-6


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
    dictionary = mexican_hat_dictionary()
    atoms = int(ATOMS_PER_MEASUREMENT * len(measurements_mv))
    return dictionary @ pursue(sensing_matrix(piv, ratio) @ dictionary, measurements_mv, atoms)


def pursue(atoms: Floats, target: Floats, most_atoms: int) -> Floats:
    """Return the weights of the few columns of `atoms` that best add up to the target.

    scikit-learn's pursuit needs columns of length 1. Scaling them so favours the atoms that the
    sensing hardly sees, and at high ratios the result is then further off than a flat line.
    """
    weights, residual = np.zeros(atoms.shape[1]), target
    chosen: list[int] = []
    enough = NEGLIGIBLE_RESIDUAL * np.linalg.norm(target)
    while len(chosen) < most_atoms and np.linalg.norm(residual) > enough:
        best = int(np.argmax(np.abs(residual @ atoms)))
        if best in chosen:
            break
        chosen.append(best)
        weights[chosen] = np.linalg.lstsq(atoms[:, chosen], target, rcond=None)[0]
        residual = target - atoms @ weights
    return weights


def prd_percent(frame: Floats, reconstructed: Floats) -> float:
    """Return the percentage root-mean-square difference: the error's size against the frame's."""
    size = np.linalg.norm(frame)
    return float(100 * np.linalg.norm(frame - reconstructed) / size) if size else np.nan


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
