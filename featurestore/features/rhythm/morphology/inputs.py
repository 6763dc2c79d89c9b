"""A segment in the form that kernels can take, so that one call from Python measures all of it."""

from typing import NamedTuple

from featurestore._jit.arrays import Floats, Indices
from featurestore.features.framework.segment import Segment


class KernelInputs(NamedTuple):
    """Each field is what the `Segment` has under that name; `points` are its waves."""

    upright: Floats
    fs_hz: float
    duration_s: float
    usable_s: float
    inverted: bool
    r_positions: Floats
    preceding_rr_s: Floats
    beat_types: Indices
    preceding_type: int
    points: Indices


def kernel_inputs(segment: Segment) -> KernelInputs:
    """Return the inputs for a segment that has a rhythm."""
    return KernelInputs(
        upright=segment.upright,
        fs_hz=segment.fs_hz,
        duration_s=segment.duration_s,
        usable_s=segment.usable_s,
        inverted=segment.inverted,
        r_positions=segment.r_positions,
        preceding_rr_s=segment.preceding_rr_s,
        beat_types=segment.beat_types,
        preceding_type=segment.preceding_type,
        points=segment.waves.points,
    )
