"""From a user's plain function to a feature set like our own."""

import copy
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from featurestore.errors import UsageError, listed
from featurestore.features.framework.declaration import (
    FLOAT32,
    FLOAT64,
    KIND_WORDS,
    Column,
    FeatureSet,
    Grain,
    Parameter,
    check_name,
    check_table_name,
)
from featurestore.features.user.code import code_hash, explain, pickled_by_value

if TYPE_CHECKING:
    from featurestore.features.framework.segment import Segment

Function = Callable[..., Mapping[str, Any]]

# Raise this with the version of `beats`: users' sets build on the same filter, beats and waves.
SEGMENT_VERSION = 2
USER_GRAINS = ("segment", "beat")
KEY_NAMES = ("dataset", "record_id", "subject_id", "recorded_at", "segment", "beat_number")
# What a function is tried on to learn its columns: (rhythm, Hz, seconds).
TRIALS = (("normal", 300.0, 30.0), ("ectopic", 500.0, 10.0), ("af", 250.0, 120.0))


@dataclass(frozen=True)
class UserSet:
    """What `@feature_set` makes of a function. It can still be called as the function could."""

    function: Function
    name: str
    version: int
    columns: Mapping[str, str] | Sequence[str] | None
    grain: Grain | None

    def __post_init__(self) -> None:
        check_table_name(self.name)
        if not isinstance(self.version, int) or self.version < 1:
            raise UsageError(f"The version of {self.name!r} must be a whole number, from 1.")
        if self.grain not in (None, *USER_GRAINS):
            raise UsageError(f"The grain of {self.name!r} must be one of {listed(USER_GRAINS)}.")

    def __call__(self, segment: "Segment", **parameters: Any) -> Mapping[str, Any]:
        """Call the function."""
        return self.function(segment, **parameters)

    def declare(self) -> FeatureSet:
        """Return the set, for the code as it is now.

        This waits until the set is used, because a function may call helpers that its module
        defines further down.
        """
        parameters = _parameters(self.function)
        fingerprint = f"{code_hash(self.function)}.{SEGMENT_VERSION}"
        if self.columns is None:
            names, grain = self._try_out()
            descriptions, grain = dict.fromkeys(names, ""), self.grain or grain
        else:
            descriptions, grain = _descriptions(self.columns), self.grain or "segment"
        if not descriptions:
            raise UsageError(f"The feature set {self.name!r} has no columns; give it one.")
        return FeatureSet(
            name=self.name,
            version=self.version,
            description=inspect.getdoc(self.function) or "A feature set of your own.",
            columns=[self._column(name, text) for name, text in descriptions.items()],
            function=_Guarded(self.function, tuple(descriptions), grain),
            grain=grain,
            parameters=parameters,
            needs_signal=False,
            code_hash=fingerprint,
        )

    def _column(self, name: str, description: str) -> Column:
        check_name("column", name)
        if name in KEY_NAMES:
            raise UsageError(f"{name!r} is a key of every table; rename it in {self.name!r}.")
        # Single precision would time a day-long recording to 8 ms.
        kind = FLOAT64 if name.endswith("_s") else FLOAT32
        return Column(name, description or f"From the function {self.function.__name__}.", kind)

    def _try_out(self) -> tuple[list[str], Grain]:
        """Return the columns and the grain that the function gives a simulated segment."""
        failure = None
        for segment in _trial_segments():
            try:
                values = _checked_mapping(self.function(segment))
            except Exception as error:
                failure = failure or error
            else:
                has_arrays = any(np.ndim(value) for value in values.values())
                return list(values), "beat" if has_arrays else "segment"
        assert failure is not None
        raise UsageError(
            f"The feature set {self.name!r} was tried on simulated ECG to learn its columns, and "
            f"raised {explain(failure)}; mend it, or name them: @feature_set(columns=[...])."
        ) from failure


class _Guarded:
    """Calls a user's function on a segment of its own, and checks what comes back."""

    def __init__(self, function: Function, names: tuple[str, ...], grain: Grain) -> None:
        self._function, self._names, self._grain = function, names, grain

    def __call__(self, segment: "Segment", **parameters: Any) -> dict[str, Any]:
        # A copy, so that a function that writes into an array spoils no other set.
        values = _checked_mapping(self._function(copy.deepcopy(segment), **parameters))
        if extra := [name for name in values if name not in self._names]:
            raise ValueError(
                f"it returned {listed(extra)}, but its columns are {listed(self._names)}; "
                "name them all in @feature_set(columns=[...])"
            )
        shape = () if self._grain == "segment" else segment.beats.shape
        return {name: _checked_numbers(name, values.get(name), shape) for name in self._names}

    def __getstate__(self) -> tuple[bytes, tuple[str, ...], Grain]:
        return pickled_by_value(self._function), self._names, self._grain

    def __setstate__(self, state: tuple[bytes, tuple[str, ...], Grain]) -> None:
        code, self._names, self._grain = state
        self._function = pickle.loads(code)


def _checked_mapping(values: object) -> Mapping[str, Any]:
    if not isinstance(values, Mapping):
        raise TypeError(f"it must return a dict of numbers by column, not {type(values).__name__}")
    return values


def _checked_numbers(name: str, value: object, shape: tuple[int, ...]) -> Any:
    if value is None:
        return np.full(shape, np.nan)
    if np.asarray(value).dtype.kind in "USc":
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    numbers = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    if numbers.shape != shape:
        wanted = f"a number for each of the {shape[0]} beats" if shape else "one number"
        raise ValueError(f"{name} must be {wanted}, but its shape is {numbers.shape}")
    return numbers


def _descriptions(columns: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    if isinstance(columns, Mapping):
        return {name: str(text) for name, text in columns.items()}
    return dict.fromkeys([columns] if isinstance(columns, str) else columns, "")


def _parameters(function: Function) -> list[Parameter]:
    """Return the arguments after the segment whose defaults `--define` can spell."""
    arguments = list(inspect.signature(function).parameters.values())
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    others = [each for each in arguments[1:] if each.kind not in variadic]
    if not arguments or any(each.default is each.empty for each in others):
        raise UsageError(
            f"The function {function.__name__} must take a segment, and have a default for any "
            "other argument."
        )
    return [
        Parameter(each.name, float(each.default) if _wants_float(each) else each.default)
        for each in others
        if type(each.default) in KIND_WORDS and "," not in str(each.default)
    ]


def _wants_float(argument: inspect.Parameter) -> bool:
    return type(argument.default) is int and argument.annotation in (float, "float")


def _trial_segments() -> Iterator["Segment"]:
    from featurestore.features.framework.segment import Segment
    from featurestore.signal.multilead.leads import CHEST_LEADS, LIMB_LEADS, Leads
    from featurestore.signal.simulation import simulate, simulate_leads

    for rhythm, fs_hz, duration_s in TRIALS:
        yield Segment(simulate(rhythm, fs_hz=fs_hz, duration_s=duration_s).signal, fs_hz)
    ecg = simulate_leads(duration_s=10)
    leads = Leads(LIMB_LEADS + CHEST_LEADS, ecg.signal.T)
    yield Segment(leads["II"], ecg.fs_hz, leads=leads)
