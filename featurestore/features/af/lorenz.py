"""The Lorenz plot of RR differences, and the two features that are read from it.

PhysioNet's Cardiovascular Signal Toolbox marks AF evidence (Sarkar 2008) as patented.
"""

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import sorted_values

# Differences are scaled so that fast and slow rhythms fill the plot alike.
FAST_RR_S = 0.5
SLOW_RR_S = 1.0
ORIGIN_S = 0.02
OUTLIER_S = 1.5
CELL_S = 0.04
CELLS_A_SIDE = 15
ENCLOSED_PERCENT = 60

# What a point that falls in an occupied cell adds to PAC evidence, by zone (0 to 12).
PAC_WEIGHTS = (0, 1, 1, 1, 1, 1, 1, -1, -1, 0, 1, 0, -1)


def _zone(column: int, row: int) -> int:
    """Return the zone of a cell. Cell 0 starts at zero, and cell −1 ends there."""
    a, b = max(column, -1 - column), max(row, -1 - row)
    quadrant = ((True, False), (True, True), (False, True), (False, False)).index(
        (column < 0, row < 0)
    )
    if a + b <= 1:
        return 0
    if abs(a - b) <= 2:
        return 9 + quadrant
    if b <= 1:
        return 5 if column < 0 else 7
    if a <= 1:
        return 6 if row < 0 else 8
    return 1 + quadrant


_CELLS = range(-CELLS_A_SIDE, CELLS_A_SIDE)
ZONES: Indices = np.array([[_zone(column, row) for row in _CELLS] for column in _CELLS])


@kernel
def scaled_differences(rr_s: Floats) -> Floats:
    """Return each interval less the one before: doubled at fast rates, else halved at slow ones.

    Each difference and the one before it make a point of the plot. NaN marks a gap.
    """
    differences = np.empty(max(len(rr_s) - 1, 0))
    for i in range(len(differences)):
        before, after = rr_s[i], rr_s[i + 1]
        differences[i] = after - before
        if min(before, after) < FAST_RR_S:
            differences[i] *= 2
        elif max(before, after) > SLOW_RR_S:
            differences[i] /= 2
    return differences


@kernel
def af_evidence(differences_s: Floats) -> float:
    """Return occupied cells − points at the origin − 2 × PAC evidence; NaN if there is no point."""
    occupied = np.zeros(ZONES.shape, np.bool_)
    points = at_origin = irregularity = pac_evidence = 0
    for i in range(1, len(differences_s)):
        x, y = differences_s[i], differences_s[i - 1]
        if not (abs(x) < OUTLIER_S and abs(y) < OUTLIER_S):
            continue
        points += 1
        at_origin += abs(x) <= ORIGIN_S and abs(y) <= ORIGIN_S
        column, row = _cell(x), _cell(y)
        zone = ZONES[column, row]
        if occupied[column, row]:
            pac_evidence += PAC_WEIGHTS[zone]
        elif zone != 0:
            irregularity += 1
        occupied[column, row] = True
    return irregularity - at_origin - 2 * pac_evidence if points else np.nan


@kernel
def _cell(difference_s: float) -> int:
    cell = int(np.floor(difference_s / CELL_S)) + CELLS_A_SIDE
    return min(max(cell, 0), 2 * CELLS_A_SIDE - 1)


@kernel
def lorenz_radius(differences_s: Floats) -> float:
    """Return the radius of the least circle about the origin that holds 60 % of the points."""
    distances = np.empty(max(len(differences_s) - 1, 0))
    for i in range(len(distances)):
        distances[i] = np.sqrt(differences_s[i] ** 2 + differences_s[i + 1] ** 2)
    ordered = sorted_values(distances)
    enclosed = (ENCLOSED_PERCENT * len(ordered) + 99) // 100
    return ordered[enclosed - 1] if enclosed else np.nan
