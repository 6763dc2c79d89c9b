"""Axes in the frontal plane, and the vectorcardiogram's angles and gradient."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import dot, extreme_index
from featurestore.features.leads.waves import p_wave_of
from featurestore.signal.multilead.fiducials import MS_PER_SAMPLE, Fiducials

# A wave whose net area is under this share of its whole has no axis: it is indeterminate.
LEAST_NET_SHARE = 0.05


class Axes(NamedTuple):
    """The direction of each wave's net area, fitted to the limb leads (Surawicz 2009)."""

    p_axis_deg: Annotated[float, "Frontal P axis: 0 points left and 90 to the feet."]
    qrs_axis_deg: Annotated[
        float,
        "Frontal QRS axis, of the net areas in the limb leads (Surawicz 2009). Null if it is "
        "indeterminate, or with fewer than two limb leads.",
    ]
    t_axis_deg: Annotated[float, "Frontal T axis."]
    frontal_qrs_t_angle_deg: Annotated[float, "Frontal QRS-T angle: between the two axes."]


class Vectors(NamedTuple):
    """Of X, Y and Z, as Kors 1990 derives them from the twelve leads."""

    spatial_qrs_t_angle_deg: Annotated[
        float,
        "Spatial mean QRS-T angle: between the QRS and T areas in X, Y and Z (Kors 1990, Waks "
        "2016). It needs every chest lead.",
    ]
    spatial_peak_qrs_t_angle_deg: Annotated[float, "The same between the largest vectors."]
    ventricular_gradient_mv_ms: Annotated[
        float, "Spatial ventricular gradient: the length of the QRST area vector (Waks 2016)."
    ]
    ventricular_gradient_azimuth_deg: Annotated[
        float, "Its direction in the horizontal plane: 0 points left and 90 to the back."
    ]
    ventricular_gradient_elevation_deg: Annotated[
        float, "Its angle with the body's long axis: 0 points to the feet."
    ]
    spatial_qrs_area_mv_ms: Annotated[float, "QRS area: the length of the QRS area vector."]
    spatial_t_area_mv_ms: Annotated[float, "The same of the ST-T area vector."]
    spatial_qrs_peak_mv: Annotated[float, "Length of the largest QRS vector."]
    spatial_t_peak_mv: Annotated[float, "Length of the largest T vector."]
    qrs_azimuth_deg: Annotated[float, "Horizontal QRS axis, counted as the gradient's azimuth."]
    t_azimuth_deg: Annotated[float, "Horizontal T axis, counted likewise."]


@vector_kernel
def project(matrix: Floats, samples: Floats) -> Floats:
    """Return `matrix @ samples`, to which a lead whose weight is 0 adds nothing, even NaN."""
    projected = np.zeros((len(matrix), samples.shape[1]))
    for axis in range(len(matrix)):
        for lead in range(len(samples)):
            weight = matrix[axis, lead]
            if weight != 0:
                for k in range(samples.shape[1]):
                    projected[axis, k] += weight * samples[lead, k]
    return projected


@kernel
def axes(frontal: Floats, at: Fiducials) -> Axes:
    """Return the axes of the frontal vector's median beat, which has a row for left and feet."""
    p_axis = t_axis = np.nan
    if not np.isnan(at.p_onset):
        p_axis = _axis_deg(p_wave_of(frontal[0], at), p_wave_of(frontal[1], at))
    start, stop = round(at.qrs_onset), round(at.qrs_offset) + 1
    qrs_axis = _axis_deg(frontal[0, start:stop], frontal[1, start:stop])
    if not np.isnan(at.t_onset):
        start, stop = round(at.t_onset), round(at.t_offset) + 1
        t_axis = _axis_deg(frontal[0, start:stop], frontal[1, start:stop])
    return Axes(p_axis, qrs_axis, t_axis, abs((qrs_axis - t_axis + 180) % 360 - 180))


@kernel
def _axis_deg(left: Floats, feet: Floats) -> float:
    whole = 0.0
    for k in range(len(left)):
        whole += np.sqrt(left[k] ** 2 + feet[k] ** 2)
    x, y = left.sum(), feet.sum()
    return np.degrees(np.arctan2(y, x)) if np.hypot(x, y) > LEAST_NET_SHARE * whole else np.nan


@kernel
def vectors(xyz: Floats, at: Fiducials) -> Vectors:
    """Return the measures of the vectorcardiogram's median beat."""
    qrs_area, qrs_peak = _area_and_peak(xyz, at.qrs_onset, at.qrs_onset, at.qrs_offset)
    t_area, t_peak = _area_and_peak(xyz, at.qrs_offset + 1, at.t_onset, at.t_offset)
    gradient = qrs_area + t_area
    return Vectors(
        spatial_qrs_t_angle_deg=_angle_deg(qrs_area, t_area),
        spatial_peak_qrs_t_angle_deg=_angle_deg(qrs_peak, t_peak),
        ventricular_gradient_mv_ms=_length(gradient),
        ventricular_gradient_azimuth_deg=_azimuth_deg(gradient),
        ventricular_gradient_elevation_deg=np.degrees(np.arccos(gradient[1] / _length(gradient))),
        spatial_qrs_area_mv_ms=_length(qrs_area),
        spatial_t_area_mv_ms=_length(t_area),
        spatial_qrs_peak_mv=_length(qrs_peak),
        spatial_t_peak_mv=_length(t_peak),
        qrs_azimuth_deg=_azimuth_deg(qrs_area),
        t_azimuth_deg=_azimuth_deg(t_area),
    )


@kernel
def _area_and_peak(
    xyz: Floats, area_from: float, peak_from: float, offset: float
) -> tuple[Floats, Floats]:
    area, peak = np.full(3, np.nan), np.full(3, np.nan)
    if not (np.isnan(offset) or np.isnan(xyz[0, 0])):
        stop = round(offset) + 1
        squares = np.empty(stop)
        for k in range(stop):
            squares[k] = xyz[0, k] ** 2 + xyz[1, k] ** 2 + xyz[2, k] ** 2
        largest = extreme_index(squares, round(peak_from), stop, 1.0)
        for axis in range(3):
            area[axis] = xyz[axis, round(area_from) : stop].sum() * MS_PER_SAMPLE
            peak[axis] = xyz[axis, largest]
    return area, peak


@kernel
def _length(vector: Floats) -> float:
    return np.sqrt(dot(vector, vector))


@kernel
def _angle_deg(first: Floats, second: Floats) -> float:
    cosine = dot(first, second) / (_length(first) * _length(second))
    return np.degrees(np.arccos(cosine / max(abs(cosine), 1.0)))


@kernel
def _azimuth_deg(vector: Floats) -> float:
    return np.degrees(np.arctan2(vector[2], vector[0]))
