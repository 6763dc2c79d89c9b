"""The table `segments`. Importing this loads no Numba."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.features.framework.declaration import BOOL, FLOAT64, Column, FeatureSet
from featurestore.features.framework.status import Reason, Status

if TYPE_CHECKING:
    from featurestore.features.framework.segment import Segment

DEFAULT_SEGMENT_S = 30.0
DEFAULT_SPLIT_ABOVE_S = 120.0

STATUSES = (Status.UNUSABLE, Status.OK)
REASONS = tuple(Reason)


def _describe(segment: Segment) -> dict[str, float]:
    return {
        "start_s": segment.start_s,
        "duration_s": segment.duration_s,
        "usable_s": segment.usable_s,
        "status": STATUSES.index(segment.status),
        "inverted": segment.inverted if len(segment.on_lead.beats) else math.nan,
        "reason": REASONS.index(segment.reason) if segment.reason else math.nan,
    }


SEGMENTS = FeatureSet(
    name="segments",
    version=2,
    description="Where each segment lies in its recording, and whether it can be measured.",
    function=_describe,
    needs_rhythm=False,
    needs_signal=False,
    columns=(
        Column("start_s", "Time from the start of the recording.", FLOAT64, is_feature=False),
        Column("duration_s", "Length of the segment.", FLOAT64, is_feature=False),
        Column(
            "usable_s",
            "Length outside gaps, which are runs of invalid samples and flat lines.",
            FLOAT64,
            is_feature=False,
        ),
        Column(
            "status",
            "ok, or unusable: no rhythm can be measured, for the cause that `reason` gives.",
            pa.string(),
            is_feature=False,
            words=STATUSES,
        ),
        Column(
            "inverted",
            "Whether most R peaks point down as recorded. Null if there is no beat.",
            BOOL,
            is_feature=False,
        ),
        Column(
            "reason",
            "Why it is unusable: flat (mostly gaps), noise, too_few_beats (under 2 s, under two RR "
            "intervals, or sampled below 50 Hz), too_fast (over 330 a minute), not_ecg, or "
            "fibrillation (ventricular, in any part of it). Null if it is ok.",
            pa.string(),
            is_feature=False,
            words=REASONS,
            since="0.2.0",
        ),
    ),
)
