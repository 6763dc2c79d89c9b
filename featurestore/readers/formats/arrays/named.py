"""Named arrays as recordings: what NumPy, MATLAB and HDF5 files have in common.

Arrays go by their path in the file. They may be HDF5 datasets, which are read in ranges.
"""

import collections
import functools
import math
import posixpath
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from featurestore.readers.channels import Contents, Samples, Signal, in_memory
from featurestore.readers.errors import library_errors
from featurestore.readers.formats.arrays.axes import (
    COMPARED_SAMPLES,
    FEWEST_SAMPLES,
    Axes,
    find_axes,
    long_axes,
)
from featurestore.readers.formats.arrays.containers import Recordings, member_names
from featurestore.readers.leads import TWELVE_LEADS, ChannelKind, kind_of
from featurestore.readers.likeness import lead_order
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.columns import NumericColumn, Stated, contents_of, the_one
from featurestore.readers.tabular.headers import check_one_recording
from featurestore.readers.tabular.numbers import parse_rate_hz
from featurestore.readers.units import millivolts_per

MOST_SETTING_VALUES = 10**7
NOT_SIGNAL = re.compile(
    r"y(?:_\w+)?|labels?|targets?|class(?:es)?|ages?|sex|\w*(?:peaks?|locs|index)"
)
# Names that say no more than "the data".
ANY_SIGNAL = re.compile(
    r"x(?:_\w+)?|arr_0|ans|(?:signal|ecg|recording|record|waveform|tracing|lead)s"
)
# Names of recordings, which no lead has: A001, ecg_01, patient2.
SERIAL_NAME = re.compile(
    r"\d{3}|(?<!\d)0\d|arr_\d|(?i:(?<![a-z])(?:rec(?:ord(?:ing)?)?|subj(?:ect)?|pat(?:ient)?))(?![a-z])"
)
# Beside whole numbers, these say that the unit is that of other values than the stored ones.
GAIN = re.compile(r"(?:\w+_)?(?:gains?|scal(?:e|ing)(?:_?factor)?|conversion|lsb)")
ADC_ZERO = re.compile(r"adc_?zero")
UNSCALED = "Its samples are counts beside a gain, which isn't applied; save them in mV."
HEADER_FIELD = re.compile(r"(?i)((?:.*/)?)(?:header|hdr|heasig|siginfo|info|meta(?:data)?)/([^/]+)")
# In a header these words can mean nothing else.
SETTING_BY_FIELD = {
    **dict.fromkeys(("freq", "frequency", "rate"), "fs"),
    **dict.fromkeys(("desc", "description", "label", "labels"), "leads"),
}
# A struct of beat marks, whose arrays may be as long as a short signal.
MARKS = re.compile(r"(?i)(?:^|/)(?:ann|annotations?)/")
# What WFDB's tools call the matrix of one record's channels.
WFDB_MATRIX = "val"

# Readers of recordings by name. The name is empty where nothing needs telling apart.
Readers = dict[str, Callable[[], Contents]]


def recordings_in(
    variables: Mapping[str, Any], path: str, format_name: str, are_one: bool = False
) -> Recordings:
    """Return the recordings among a file's arrays. If they `are_one`, all are its channels."""
    file = _ArrayFile(_with_headers_lifted(variables), path, format_name, are_one)
    found: Readers = {}
    for group in file.signals:
        prefix = group if len(file.signals) > 1 else ""
        found |= {_joined(prefix, name): read for name, read in file.recordings(group).items()}
    if len(found) == 1:
        return {None: found.popitem()[1]}
    return {name or "0": read for name, read in found.items()}


def _with_headers_lifted(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the variables with the fields of a struct like `header` beside what it describes."""
    lifted = {name: array for name, array in variables.items() if not MARKS.search(name)}
    for name, array in variables.items():
        found = HEADER_FIELD.fullmatch(name)
        if found and not _holds_samples(name, array):
            field = SETTING_BY_FIELD.get(found[2].lower(), found[2])
            lifted.setdefault(found[1] + field, array)
    return lifted


class _ArrayFile:
    """A file's arrays, sorted by group into signals, times and settings."""

    def __init__(
        self, variables: Mapping[str, Any], path: str, format_name: str, are_one: bool
    ) -> None:
        self.signals: dict[str, list[str]] = collections.defaultdict(list)
        self._times: dict[str, list[str]] = collections.defaultdict(list)
        self._others: dict[str, list[str]] = collections.defaultdict(list)
        self._arrays = variables
        self._path = path
        self._format_name = format_name
        self._are_one = are_one
        self._own_setting = functools.cache(self._read_setting)
        for name, array in variables.items():
            if _holds_samples(name, array):
                is_time = headers.means(headers.TIME, _heading(name)[0])
                (self._times if is_time else self.signals)[posixpath.dirname(name)].append(name)
            elif math.prod(array.shape) <= MOST_SETTING_VALUES:
                self._others[posixpath.dirname(name)].append(name)

    def recordings(self, group: str) -> Readers:
        """Return the recordings among the signals of one group."""
        kinds = {name: kind_of(_heading(name)[0]) for name in self.signals[group]}
        best = min(kinds, key=kinds.__getitem__)
        if kinds[best] is ChannelKind.OTHER_SIGNAL:
            return {}
        if not self._are_one and (separate := self._separate_recordings(kinds)):
            return {
                _joined(posixpath.basename(name), row): read
                for name in separate
                for row, read in self._within(name, lead="").items()
            }
        if len(long_axes(self._arrays[best].shape)) > 1:
            return self._within(best, lead=_heading(best)[0])
        columns = self._vectors([*self._times[group], *kinds], max(self._arrays[best].shape))
        return {"": functools.partial(self._contents, best, columns, None, 1)}

    def _separate_recordings(self, kinds: dict[str, ChannelKind]) -> list[str]:
        """Return the arrays that each hold recordings; none if they are the channels of one."""
        likely = {
            name: max(kind, ChannelKind.ECG)
            for name, kind in kinds.items()
            if kind < ChannelKind.OTHER_SIGNAL
        }
        best = min(likely.values())
        serial = {name for name in likely if SERIAL_NAME.search(posixpath.basename(name))}
        peers = [name for name, kind in likely.items() if kind is best or name in serial]
        shapes = {self._arrays[name].shape for name in peers}
        are_vectors_alike = len(shapes) == 1 and len(long_axes(shapes.pop())) == 1
        are_channels = are_vectors_alike and not serial and best is not ChannelKind.UNKNOWN
        return [] if are_channels or len(peers) == 1 else peers

    def _within(self, name: str, lead: str) -> Readers:
        """Return the recordings in one array. `lead` names its channel, if it has only one."""
        shape = self._arrays[name].shape
        ids = next(filter(len, (self._setting(name, key) for key in headers.RECORD_ID)), [])
        leads = [str(value) for value in self._setting(name, headers.LEADS)]
        n_leads = min(shape) if self._are_one or name == WFDB_MATRIX else len(leads)
        axes = find_axes(shape, len(ids), n_leads, functools.partial(self._starts, name))
        n_channels = 1 if axes.channels is None else shape[axes.channels]
        if len(leads) != n_channels:
            leads = [lead] if n_channels == 1 else [""] * n_channels
            if n_channels == len(TWELVE_LEADS):
                leads = list(lead_order(self._starts(name, axes)) or TWELVE_LEADS)
        times = self._vectors(self._times[posixpath.dirname(name)], shape[axes.samples])
        n_rows = 1 if axes.recordings is None else shape[axes.recordings]
        units = self._units(name)
        if len(units) != n_channels or n_channels == 1:
            units = [""] * n_channels
        own_unit = _heading(name, has_unit=bool(self._units(name)))[1]

        def read(row: int | None) -> Contents:
            channels = [
                NumericColumn(
                    leads[channel],
                    own_unit or units[channel] or None,
                    functools.partial(self._samples, name, axes, channel, row or 0),
                )
                for channel in range(n_channels)
            ]
            return self._contents(name, times + channels, row, n_rows)

        if axes.recordings is None:
            return {"": functools.partial(read, None)}
        names = member_names(ids if len(ids) == n_rows else range(n_rows), self._path)
        return {member: functools.partial(read, row) for row, member in enumerate(names)}

    def _contents(
        self, name: str, columns: list[NumericColumn], row: int | None, n_rows: int
    ) -> Contents:
        def own(values: list[Any]) -> list[Any]:
            return [values[row]] if row is not None and len(values) == n_rows else values

        for key in (*headers.RECORD_ID, *headers.SUBJECT_ID) if row is None else ():
            if len(ids := self._setting(name, key)) == max(self._arrays[name].shape):
                check_one_recording(set(map(str, ids)), len(ids), self._path)
        rates = set(map(str, own(self._setting(name, headers.SAMPLING_RATE))))
        leads = self._setting(name, headers.LEADS)
        stated = Stated(
            the_one(map(parse_rate_hz, rates)),
            the_one(filter(millivolts_per, own(self._units(name)))),
            str(leads[0]) if len(leads) == 1 else None,
        )
        contents = contents_of(self._format_name, "the variables", columns, stated)
        if self._holds_counts(name):
            return contents._replace(notes=(*contents.notes, UNSCALED))
        return contents

    def _units(self, name: str) -> list[str]:
        """Return an array's unit, or that of each of its channels or rows."""
        return [] if self._holds_counts(name) else list(map(str, self._setting(name, headers.UNIT)))

    def _holds_counts(self, name: str) -> bool:
        # WFDB's pair of a gain and a zero is of counts, even where those were saved as floats.
        is_physical = self._arrays[name].dtype.kind == "f" and not self._setting(name, ADC_ZERO)
        if is_physical or _heading(name, has_unit=True)[1]:
            return False
        return any(gain != 1 for gain in self._setting(name, GAIN))

    def _vectors(self, names: list[str], length: int) -> list[NumericColumn]:
        """Return those of the arrays that are vectors of this length."""
        columns = []
        for name in names:
            shape = self._arrays[name].shape
            if math.prod(shape) == max(shape) == length:
                units = self._units(name)
                heading, unit = _heading(name, has_unit=bool(units))
                if units and self._own_setting(name, headers.UNIT):
                    unit = unit or units[0]
                opener = functools.partial(self._samples, name, Axes(shape.index(length)))
                columns.append(NumericColumn(heading, unit, opener))
        return columns

    def _samples(self, name: str, axes: Axes, channel: int = 0, row: int = 0) -> Samples:
        array = self._arrays[name]

        def read(start: int, stop: int) -> Signal:
            at = {axes.channels: channel, axes.recordings: row, axes.samples: slice(start, stop)}
            with library_errors(self._path, self._format_name):
                return in_memory(
                    array[tuple(at.get(axis, 0) for axis in range(array.ndim))]
                ).whole()

        return Samples(array.shape[axes.samples], read)

    def _starts(self, name: str, axes: Axes) -> list[Signal]:
        channels = range(self._arrays[name].shape[axes.channels])
        return [self._samples(name, axes, channel).first(COMPARED_SAMPLES) for channel in channels]

    def _setting(self, name: str, key: re.Pattern[str]) -> list[Any]:
        """Return the values of the nearest setting: the array's own, its group's, or the file's."""
        while not (values := self._own_setting(name, key)) and name:
            name = posixpath.dirname(name.strip("/"))
        return values

    def _read_setting(self, owner: str, key: re.Pattern[str]) -> list[Any]:
        for name in self._others.get(owner, ()):
            if headers.means(key, posixpath.basename(name)):
                with library_errors(self._path, self._format_name):
                    values = np.ravel(self._arrays[name][()]).tolist()
                return [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
        return []


def _holds_samples(name: str, array: Any) -> bool:
    if array.dtype.kind not in "iuf" or not 1 <= len(long_axes(array.shape)) <= 3:
        return False
    base = posixpath.basename(name)
    is_setting = any(headers.means(key, base) for key in (NOT_SIGNAL, headers.RATE))
    is_long = min(array.shape) > 0 and max(array.shape) >= FEWEST_SAMPLES
    return is_long and not is_setting and not headers.is_id(base)


def _heading(name: str, has_unit: bool = False) -> tuple[str, str | None]:
    """Return the channel's name and the unit in an array's name."""
    base = posixpath.basename(name)
    return ("", None) if headers.means(ANY_SIGNAL, base) else headers.split_unit(base, has_unit)


def _joined(group: str, name: str) -> str:
    return f"{group}/{name}" if group and name else group or name
