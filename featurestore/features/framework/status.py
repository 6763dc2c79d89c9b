"""Whether a recording or a segment could be measured, and if not, why."""

from enum import StrEnum


class Status(StrEnum):
    """The `status` of a row of `records` or `segments`. Only a recording can fail."""

    OK = "ok"
    UNUSABLE = "unusable"
    FAILED = "failed"


class Reason(StrEnum):
    """Why a segment is unusable."""

    FLAT = "flat"
    NOISE = "noise"
    TOO_FEW_BEATS = "too_few_beats"
    TOO_FAST = "too_fast"
    NOT_ECG = "not_ecg"
    FIBRILLATION = "fibrillation"
