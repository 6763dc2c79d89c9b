"""Named arrays as recordings: what NumPy, MATLAB and HDF5 files have in common.

Arrays are found by their path in the file, and may be HDF5 datasets, which are read in ranges.
"""

import collections
import functools
import math
import posixpath
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from featurestore.readers import headings
from featurestore.readers.channels import Contents, Samples, Signal, in_memory
from featurestore.readers.columns import Column, Stated, contents_of, rises
from featurestore.readers.failures import library_errors
from featurestore.readers.formats.containers import Recordings, member_names
from featurestore.readers.leads import TWELVE_LEADS, Kind, kind_of
from featurestore.readers.numbers import parse_measure
from featurestore.readers.units import millivolts_per

Variables = Mapping[str, Any]

# Shorter arrays are settings, labels or ids.
FEWEST_SAMPLES = 50
# Twelve leads, three of Frank's, and one to spare.
MOST_UNNAMED_CHANNELS = 16
MOST_SETTING_VALUES = 10**7
NOT_SIGNAL = re.compile(
    r"y(?:_\w+)?|labels?|targets?|class(?:es)?|ages?|sex|\w*(?:peaks?|locs|index)"
)
ANY_SIGNAL = re.compile(
    r"x(?:_\w+)?|arr_0|ans|(?:signal|ecg|recording|record|waveform|tracing|lead)s"
)
SERIAL_NAME = re.compile(r"\d{3}|(?<!\d)0\d|arr_\d|rec|subj|pat")
# Leads of one heart rise together: 0.6 and more in 12-lead records, and about 0 between strangers.
SAME_HEART_CORRELATION = 0.35
COMPARED_SAMPLES, COMPARED_BINS = 5000, 200


def recordings_in(variables: Variables, path: str, format_name: str) -> Recordings:
    """Return the recordings among a file's arrays."""
    groups: dict[str, dict[str, Any]] = collections.defaultdict(dict)
    for name, array in variables.items():
        if _is_signal(name, array):
            groups[posixpath.dirname(name)][name] = array
    file = _File(variables, path, format_name)
    found: dict[str, Callable[[], Contents]] = {}
    for group, arrays in groups.items():
        for name, read in file.recordings(arrays).items():
            found["/".join(filter(None, [group if len(groups) > 1 else "", name]))] = read
    if len(found) == 1:
        return {None: next(iter(found.values()))}
    return {name or "0": read for name, read in found.items()}


def _is_signal(name: str, array: Any) -> bool:
    base = posixpath.basename(name)
    if array.dtype.kind not in "iuf" or not 1 <= len(_axes(array)) <= 3 or 0 in array.shape:
        return False
    is_setting = any(headings.means(key, base) for key in (NOT_SIGNAL, headings.RATE))
    return max(array.shape) >= FEWEST_SAMPLES and not is_setting and not headings.is_id(base)


def _axes(array: Any) -> list[int]:
    """Return the axes that count: MATLAB gives even a vector two."""
    return [axis for axis, length in enumerate(array.shape) if length != 1]


def _name_and_unit(path: str) -> tuple[str, str | None]:
    base = posixpath.basename(path)
    return ("", None) if headings.means(ANY_SIGNAL, base) else headings.split_unit(base)


class _File:
    def __init__(self, variables: Variables, path: str, format_name: str) -> None:
        self._path = path
        self._format_name = format_name
        self._by_group: dict[str, dict[str, Any]] = collections.defaultdict(dict)
        for name, array in variables.items():
            if math.prod(array.shape) <= MOST_SETTING_VALUES and not _is_signal(name, array):
                self._by_group[posixpath.dirname(name)][posixpath.basename(name)] = array
        self._settings = functools.cache(self._settings_in)

    def recordings(self, arrays: dict[str, Any]) -> dict[str, Callable[[], Contents]]:
        """Return the recordings among the arrays of one group, by name; a lone one has none."""
        times = {
            n: a for n, a in arrays.items() if headings.means(headings.TIME, _name_and_unit(n)[0])
        }
        kinds = {name: kind_of(_name_and_unit(name)[0]) for name in arrays if name not in times}
        likely = [name for name, kind in kinds.items() if kind < Kind.OTHER_SIGNAL]
        if not likely:
            return {}
        best = min(likely, key=lambda name: kinds[name])
        peers = [
            name for name in likely if max(kinds[name], Kind.ECG) == max(kinds[best], Kind.ECG)
        ]
        is_serial = any(SERIAL_NAME.search(posixpath.basename(name).lower()) for name in likely)
        are_alike = (
            len({arrays[name].shape for name in peers}) == 1 and len(_axes(arrays[best])) == 1
        )
        if is_serial and len(likely) > 1:
            peers = [name for name in likely if SERIAL_NAME.search(name.lower()) or name in peers]
        if len(peers) > 1 and (is_serial or not are_alike or kinds[best] is Kind.UNKNOWN):
            return {
                "/".join(filter(None, [posixpath.basename(name), row])): read
                for name in peers
                for row, read in self._in_array(name, arrays[name], times, anonymous=True).items()
            }
        if len(_axes(arrays[best])) > 1:
            return self._in_array(best, arrays[best], times)
        length = max(arrays[best].shape)
        columns = [self._vector(n, a) for n, a in arrays.items() if math.prod(a.shape) == length]
        return {"": functools.partial(self._contents, best, columns, None)}

    def _in_array(
        self, name: str, array: Any, times: dict[str, Any], anonymous: bool = False
    ) -> dict[str, Callable[[], Contents]]:
        """Return the recordings in one array, whose axes are samples, channels and recordings."""
        ids = next(filter(len, (self._setting(name, key) for key in headings.RECORD_ID)), [])
        leads = [str(lead) for lead in self._setting(name, headings.LEADS)]
        row_axis, channel_axis, time_axis = self._roles(name, array, len(ids), len(leads))
        n_channels = 1 if channel_axis is None else array.shape[channel_axis]
        own_name, unit = _name_and_unit(name)
        if len(leads) != n_channels:
            lone = [own_name if n_channels == 1 and not anonymous else ""] * n_channels
            leads = list(TWELVE_LEADS) if n_channels == len(TWELVE_LEADS) else lone
        length = array.shape[time_axis]
        clocks = [self._vector(n, a) for n, a in times.items() if math.prod(a.shape) == length]

        def read(row: int | None) -> Contents:
            fixed = [{row_axis: row, channel_axis: channel} for channel in range(n_channels)]
            columns = [
                Column(lead, unit, functools.partial(self._samples, array, time_axis, position))
                for lead, position in zip(leads, fixed, strict=True)
            ]
            return self._contents(name, clocks + columns, row)

        if row_axis is None:
            return {"": functools.partial(read, None)}
        n_rows = array.shape[row_axis]
        names = member_names(ids if len(ids) == n_rows else range(n_rows), self._path)
        return {member: functools.partial(read, row) for row, member in enumerate(names)}

    def _roles(
        self, name: str, array: Any, n_ids: int, n_leads: int
    ) -> tuple[int | None, int | None, int]:
        """Return the axis of recordings, of channels and of samples."""
        axes, shape = _axes(array), array.shape
        if len(axes) == 1:
            return None, None, axes[0]
        if len(axes) == 3:
            row_axis = next((axis for axis in axes if shape[axis] == n_ids), axes[0])
            short, long = sorted(set(axes) - {row_axis}, key=lambda axis: shape[axis])
            return row_axis, short, long
        first, second = axes
        short, long = sorted(axes, key=lambda axis: shape[axis])
        if n_ids in (shape[first], shape[second]):
            return (first, None, second) if shape[first] == n_ids else (second, None, first)
        if shape[short] in (n_leads, len(TWELVE_LEADS)):
            return None, short, long
        if shape[short] > MOST_UNNAMED_CHANNELS:
            return (
                (first, None, second) if shape[second] >= FEWEST_SAMPLES else (second, None, first)
            )
        rows = [self._samples(array, long, {short: row}) for row in range(shape[short])]
        has_times = rises(rows[0].read(0, min(rows[0].length, COMPARED_SAMPLES)))
        # "val" is what WFDB's tools call the channels of one record.
        if short == second or name == "val" or has_times or _beat_together(rows):
            return None, short, long
        return short, None, long

    def _contents(self, name: str, columns: list[Column], row: int | None) -> Contents:
        rates, units = self._setting(name, headings.RATE), self._setting(name, headings.UNIT)
        rate = rates[row] if row is not None and 1 < len(rates) > row else next(iter(rates), "")
        measure = parse_measure(str(rate))
        scales = {millivolts_per(str(unit)) for unit in units} - {None}
        unit = (
            next((str(u) for u in units if millivolts_per(str(u))), None)
            if len(scales) == 1
            else None
        )
        leads = self._setting(name, headings.LEADS)
        stated = Stated(measure and measure[0], unit, str(leads[0]) if len(leads) == 1 else None)
        return contents_of(self._format_name, "the variables", columns, stated)

    def _vector(self, name: str, array: Any) -> Column:
        own_name, unit = _name_and_unit(name)
        own_unit = self._settings(name, headings.UNIT)
        time_axis = int(np.argmax(array.shape))
        opener = functools.partial(self._samples, array, time_axis, {})
        return Column(own_name, unit or (str(own_unit[0]) if own_unit else None), opener)

    def _samples(self, array: Any, time_axis: int, fixed: Mapping[Any, int | None]) -> Samples:
        def read(start: int, stop: int) -> Signal:
            index: list[Any] = [fixed.get(axis, 0) for axis in range(len(array.shape))]
            index[time_axis] = slice(start, stop)
            with library_errors(self._path, self._format_name):
                return in_memory(array[tuple(index)]).whole()

        return Samples(array.shape[time_axis], read)

    def _setting(self, name: str, key: re.Pattern[str]) -> list[Any]:
        """Return the values of the nearest setting: the array's own, its group's, or the file's."""
        while not (values := self._settings(name, key)) and name:
            name = posixpath.dirname(name.strip("/"))
        return values

    def _settings_in(self, group: str, key: re.Pattern[str]) -> list[Any]:
        for name, array in self._by_group.get(group, {}).items():
            if headings.means(key, name):
                with library_errors(self._path, self._format_name):
                    values = np.ravel(array[()]).tolist()
                return [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
        return []


def _beat_together(rows: list[Samples]) -> bool:
    """Return whether signals are steep at the same moments, as the leads of one recording are."""
    length = min(rows[0].length, COMPARED_SAMPLES)
    width = max(length // COMPARED_BINS, 2)
    with np.errstate(all="ignore"):
        slopes = np.abs(np.diff(np.nan_to_num([row.read(0, length) for row in rows])))
        steepness = (
            slopes[:, : slopes.shape[1] // width * width].reshape(len(rows), -1, width).sum(2)
        )
        correlations = np.nan_to_num(np.corrcoef(steepness)[np.triu_indices(len(rows), 1)])
    return bool(np.median(correlations) > SAME_HEART_CORRELATION)
