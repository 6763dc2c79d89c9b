"""What must hold, and be done, in a process before it extracts."""

from __future__ import annotations

import importlib
from collections.abc import Sequence

from featurestore.features.declaration import FeatureSet
from featurestore.features.runner import warm_up
from featurestore.signal.cache import compile_once


def compile_kernels(sets: Sequence[FeatureSet]) -> None:
    """Fill this machine's cache of compiled code, unless it has been filled for these sets."""
    purpose = sorted({each.definition or each.name if not each.code_hash else "" for each in sets})
    compile_once(repr(purpose), lambda: warm_up(sets))


def prepare_process(sets: Sequence[FeatureSet]) -> None:
    """Import and load now what would otherwise count against the first recording's time."""
    compile_kernels(sets)
    warm_up(sets)
    importlib.import_module("featurestore.extraction.task")
