"""A segment read beat by beat: all that the measures are taken from."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot, median, take_rows
from featurestore._jit.vectors import squared_distance, weighted_mean
from featurestore.features.rhythm.morphology.beats import (
    BEAT,
    Beats,
    find_real,
    note_noise,
    note_shapes,
    note_timing,
)
from featurestore.features.rhythm.morphology.inputs import KernelInputs
from featurestore.features.rhythm.morphology.qrst_cancellation import (
    Noise,
    Residual,
    cancel_qrst,
    noise_between,
)
from featurestore.features.rhythm.morphology.series import count, only
from featurestore.features.rhythm.morphology.shapes import (
    GRID_HZ,
    agreement,
    compare,
    consensus_weights,
    pieces,
)
from featurestore.features.rhythm.morphology.template import Detected, Template, find_template
from featurestore.signal.beat_types import NORMAL, SUPRAVENTRICULAR

# Seconds after R. The windows for P and T grow outwards where a slow rhythm leaves them room.
P_WINDOW_S, T_WINDOW_S, WIDTH_WINDOW_S = (-0.22, -0.07), (0.1, 0.2), (-0.1, 0.12)


class Wave(NamedTuple):
    """One wave of every beat, against the consensus of the beats of usual shape."""

    correlation: Floats
    change: Floats
    """Its distance from the consensus, over `usual_distance`."""
    usual_distance: float
    """The median of those beats' distances, over the size of the consensus."""
    agreement: float
    """The mean correlation between any two of them."""
    rms_mv: float


class Analysis(NamedTuple):
    """The template, and the real beats: those that are left when artefacts are dropped."""

    inputs: KernelInputs
    template: Template
    detected: Detected
    residual: Residual
    noise: Noise
    beats: Beats
    peaks: Floats
    """Where they are on the grid."""
    cycles: Floats
    widths: Floats
    """How slow each QRS complex is, over the usual beats' median."""
    p_wave: Wave
    t_wave: Wave


@kernel
def analyse(inputs: KernelInputs) -> Analysis:
    """Return the analysis of a segment that has a rhythm."""
    template, detected = find_template(inputs)
    peaks = detected.positions * (GRID_HZ / inputs.fs_hz)
    residual = cancel_qrst(inputs, template, peaks)

    beats = np.zeros(len(peaks), BEAT)
    shifts_s = (detected.positions - inputs.r_positions) / inputs.fs_hz
    note_shapes(beats, detected.qrs, inputs.preceding_rr_s, shifts_s)
    real, cycles = find_real(beats), detected.cycles
    if len(real) < len(beats):
        beats, peaks, cycles = beats[real], peaks[real], take_rows(cycles, real)
    noise = noise_between(residual, template, peaks)
    note_noise(beats, noise.motion, noise.muscle, noise.clutter)
    note_timing(
        beats, median(noise.clutter[1:-1]), inputs.preceding_type in (NORMAL, SUPRAVENTRICULAR)
    )

    models = _models(beats)
    widths = _widths(pieces(cycles, *WIDTH_WINDOW_S), models)
    p_rows = pieces(cycles, min(-template.before_s, P_WINDOW_S[0]), P_WINDOW_S[1])
    t_rows = pieces(cycles, T_WINDOW_S[0], max(template.after_s, T_WINDOW_S[1]))
    p_wave, t_wave = _wave(_smoothed(p_rows), models), _wave(t_rows, models)
    return Analysis(
        inputs, template, detected, residual, noise, beats, peaks, cycles, widths, p_wave, t_wave
    )


@kernel
def _models(beats: Beats) -> Flags:
    """Return which beats set the standard: those of usual shape, or all if none is."""
    models, has_usual = np.empty(len(beats), np.bool_), count(beats["is_usual"]) > 0
    for i, beat in enumerate(beats):
        models[i] = beat["is_usual"] or not has_usual
    return models


@kernel
def _wave(rows: Floats, models: Flags) -> Wave:
    consensus_mv = weighted_mean(rows, consensus_weights(rows, models))
    correlation, _, change = compare(rows, consensus_mv)
    usual_distance = median(only(change, models))
    for i in range(len(change)):
        change[i] /= usual_distance
    rms_mv = np.sqrt(dot(consensus_mv, consensus_mv) / len(consensus_mv))
    return Wave(correlation, change, usual_distance, agreement(rows, models), rms_mv)


@kernel
def _smoothed(rows: Floats) -> Floats:
    smooth = np.empty((len(rows), rows.shape[1] - 2))
    for i in range(len(rows)):
        for j in range(smooth.shape[1]):
            smooth[i, j] = (rows[i, j] + 2 * rows[i, j + 1] + rows[i, j + 2]) / 4
    return smooth


@kernel
def _widths(rows: Floats, models: Flags) -> Floats:
    """Return each complex's size over that of its slope, which needs no onset or offset."""
    widths = np.empty(len(rows))
    for i in range(len(rows)):
        widths[i] = np.sqrt(dot(rows[i], rows[i]) / squared_distance(rows[i, 1:], rows[i, :-1]))
    usual = median(only(widths, models))
    for i in range(len(rows)):
        widths[i] /= usual
    return widths
