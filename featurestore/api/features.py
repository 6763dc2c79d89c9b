"""Features of one signal with no store, and feature sets of one's own."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, overload

import pyarrow as pa
from numpy.typing import ArrayLike

from featurestore.errors import FeatureStoreError, UsageError
from featurestore.features.registry import Names, resolve
from featurestore.features.user.code import explain
from featurestore.features.user.sets import Function, UserSet

Columns = Mapping[str, str] | Sequence[str]


def compute_features(
    signal: ArrayLike,
    fs: float,
    features: Names | None = None,
    *,
    define: str | Iterable[str] = (),
    modules: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] = (),
    segment_s: float = 30.0,
    split_above_s: float = 120.0,
    leads: str | Sequence[str] | None = None,
    lead: str | None = None,
) -> dict[str, pa.Table]:
    """Return the tables that `extract` would store for this signal, `segments` among them.

    They lack only the columns `dataset` and `record_id`.

    Args:
        signal: One lead in mV, of either polarity; with `leads`, samples × leads. NaN marks an
            invalid sample.
        fs: The sampling rate in Hz.
        features: Names of feature sets, or functions with `@feature_set`. By default, those that
            `extract` computes.
        define: Variants to compute as well, such as "short=windows:m=5".
        modules: Python files or modules that declare feature sets.
        segment_s: The length of the segments that a long signal is cut into.
        split_above_s: A signal that is no longer than this is one segment.
        leads: The name of each column, such as ["I", "II", "V1"]. Beats are then found in all of
            them, and `leads` and `multilead` are default sets.
        lead: The one of those that the single-lead sets measure. By default II, else I.
    """
    from featurestore.api.arrays import as_recording
    from featurestore.features.framework.runner import Batch, Work

    recording = as_recording(signal, fs, leads, lead)
    sets = resolve(features, define, modules, several_leads=leads is not None)
    batch = Batch(sets, segment_s, split_above_s, keyed=False)
    [result] = batch.compute([Work({}, recording)])
    if isinstance(result, Exception):
        raise result
    for name, error in result.failures.items():
        raise FeatureStoreError(f"The feature set {name!r} raised {explain(error)}.") from error
    return batch.take()


@overload
def feature_set(
    function: Function,
    /,
    *,
    name: str | None = None,
    version: int = 1,
    columns: Columns | None = None,
    grain: Literal["segment", "beat"] | None = None,
) -> UserSet: ...


@overload
def feature_set(
    *,
    name: str | None = None,
    version: int = 1,
    columns: Columns | None = None,
    grain: Literal["segment", "beat"] | None = None,
) -> Callable[[Function], UserSet]: ...


def feature_set(
    function: Function | None = None,
    /,
    *,
    name: str | None = None,
    version: int = 1,
    columns: Columns | None = None,
    grain: Literal["segment", "beat"] | None = None,
) -> UserSet | Callable[[Function], UserSet]:
    """Make a feature set of a function that takes a segment and returns a dict of numbers.

    Any further arguments, which need defaults, are parameters that `--define` can change.

        @feature_set
        def pauses(segment, longer_than_s=2.0):
            return {"pause_count": (segment.rr_s > longer_than_s).sum()}

    Args:
        function: The function, when the decorator is used without parentheses.
        name: The name of the set and of its table. By default, the function's.
        version: Raise it when something that the code doesn't show has changed, such as a library.
        columns: Each column's description by its name, or the names alone. By default they are
            learned by calling the function on a simulated segment.
        grain: "beat" if each value is an array with an entry for each beat.
    """

    def decorate(function: Function) -> UserSet:
        if not inspect.isfunction(function):
            raise UsageError(
                f"@feature_set goes on a function, not on {function!r:.40}; "
                'give any options by keyword, as in @feature_set(name="mine").'
            )
        return UserSet(function, name or function.__name__, version, columns, grain)

    return decorate if function is None else decorate(function)
