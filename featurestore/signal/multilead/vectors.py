"""The heart's electrical vector: in the frontal plane, and in space."""

import math

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore.signal.multilead.leads import CHEST_LEADS, LIMB_LEADS

# The hexaxial system, with 0 to the left and 90 to the feet. An augmented lead is the shorter.
LIMB_ANGLES_DEG = (0, 60, 120, -150, -30, 90)
LIMB_LENGTHS = (1, 1, 1, math.sqrt(3) / 2, math.sqrt(3) / 2, math.sqrt(3) / 2)
LIMB_VECTORS = (
    np.array([np.cos(np.radians(LIMB_ANGLES_DEG)), np.sin(np.radians(LIMB_ANGLES_DEG))])
    * LIMB_LENGTHS
).T
# Kors 1990's regression, from I, II and V1 to V6 to Frank's X (left), Y (feet) and Z (back).
KORS = np.array(
    [
        [0.38, -0.07, -0.13, 0.05, -0.01, 0.14, 0.06, 0.54],
        [-0.07, 0.93, 0.06, -0.02, -0.05, 0.06, -0.17, 0.13],
        [0.11, -0.23, -0.43, -0.06, -0.14, -0.20, -0.11, 0.31],
    ]
)


def frontal_projection(names: tuple[str, ...]) -> Floats:
    """Return the matrix that takes a value for each lead to the frontal vector (left, feet).

    It is the least-squares fit to the limb leads among them, and NaN without two of those.
    """
    places = [place for place, name in enumerate(names) if name in LIMB_LEADS]
    matrix = np.zeros((2, len(names)))
    if len(places) < 2:
        return matrix + np.nan
    matrix[:, places] = np.linalg.pinv(LIMB_VECTORS[[LIMB_LEADS.index(names[i]) for i in places]])
    return matrix


def standard_projection(names: tuple[str, ...]) -> Floats:
    """Return the matrix that takes a value for each lead to the twelve; NaN for one that lacks.

    A limb lead that lacks is taken from the frontal vector.
    """
    matrix = np.full((len(LIMB_LEADS + CHEST_LEADS), len(names)), np.nan)
    matrix[: len(LIMB_LEADS)] = LIMB_VECTORS @ frontal_projection(names)
    for row, name in enumerate(LIMB_LEADS + CHEST_LEADS):
        if name in names:
            matrix[row] = np.eye(len(names))[names.index(name)]
    return matrix


def spatial_projection(names: tuple[str, ...]) -> Floats:
    """Return the matrix that takes a value for each lead to X, Y and Z; NaN if a lead lacks."""
    standard = standard_projection(names)
    return KORS @ np.vstack([standard[:2], standard[len(LIMB_LEADS) :]])
