"""What must hold, and be done, in a process before it extracts."""

from __future__ import annotations

import contextlib
import importlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from featurestore._jit.cache import compile_once
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.runner import warm_up
from featurestore.features.framework.segment import Segment
from featurestore.features.registry import built_in
from featurestore.signal.delineation.boscarino import delineate_by_slope

# These take about as long to compile as finding, typing and delineating the beats does.
FOR_A_SECOND_CORE = ("rhythm", "hrv", "stats", "nn", "windows")


def compile_kernels(sets: Sequence[FeatureSet]) -> None:
    """Fill this machine's cache of compiled code, unless it has been filled for these sets."""
    purpose = sorted({each.definition or each.name if not each.code_hash else "" for each in sets})
    compile_once(repr(purpose), lambda: _compile(sets))


def prepare_process(sets: Sequence[FeatureSet]) -> None:
    """Import and load now what would otherwise count against the first recording's time."""
    compile_kernels(sets)
    warm_up(sets)
    importlib.import_module("featurestore.extraction.task")


def compile_alone(names: Sequence[str]) -> None:
    """Compile built-in sets, and leave all that finds beats and waves to the other process."""
    from featurestore.signal.simulation import simulate

    ecg = simulate("ectopic")
    segment = Segment(ecg.signal, ecg.fs_hz, beats=ecg.beats)
    segment.unusable_spans = np.empty((0, 3), np.int64)
    segment.beat_types = np.zeros(len(ecg.beats), np.int64)
    segment.in_af = np.zeros(len(ecg.beats), np.bool_)
    segment.waves = delineate_by_slope(segment.upright, segment.fs_hz, segment.beats)
    for declared in map(built_in, names):
        declared.function(segment, **declared.arguments)


def _compile(sets: Sequence[FeatureSet]) -> None:
    names = [each.name for each in sets if each.name in FOR_A_SECOND_CORE]
    if names and (os.cpu_count() or 1) > 1:
        with _meanwhile(f"from {__name__} import compile_alone; compile_alone({names})"):
            warm_up([each for each in sets if each.name not in names])
    warm_up(sets)


@contextlib.contextmanager
def _meanwhile(program: str) -> Iterator[None]:
    """Run a program beside the block. If it fails, the caller does its work and sees why."""
    with subprocess.Popen(
        [sys.executable, "-P", "-c", program], stderr=subprocess.DEVNULL
    ) as other:
        try:
            yield
            other.wait()
        finally:
            other.kill()
