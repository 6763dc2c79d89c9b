"""The type of each beat, in AAMI's classes."""

from featurestore.signal.beat_types.aami import (
    BEAT_TYPES,
    NORMAL,
    SUPRAVENTRICULAR,
    UNKNOWN,
    VENTRICULAR,
)
from featurestore.signal.beat_types.classifier import classify, classify_intervals

__all__ = [
    "BEAT_TYPES",
    "NORMAL",
    "SUPRAVENTRICULAR",
    "UNKNOWN",
    "VENTRICULAR",
    "classify",
    "classify_intervals",
]
