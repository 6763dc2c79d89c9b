"""Which of a file's channels are read: the one lead, and those that are read together."""

import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from featurestore.errors import listed
from featurestore.readers.channels import Channel, ReadRows, Samples, Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.leads import (
    LIMB_LEADS,
    ChannelKind,
    canonical,
    in_standard_order,
    is_eeg,
    kinds_of,
    standard_name,
)
from featurestore.readers.likeness import LIKE_AN_ECG, LIMB_WEIGHTS, ecg_likeness, lead_order
from featurestore.readers.limits import HIGHEST_RATE_HZ, LOWEST_RATE_HZ
from featurestore.readers.options import ALL_LEADS, ReadOptions
from featurestore.readers.units import may_be_voltage, millivolts_per

REASON_BY_KIND = {
    ChannelKind.LEAD_II: "lead II is preferred",
    ChannelKind.LEAD_I: "lead I is preferred where there is no II",
    ChannelKind.ECG: "the first ECG channel",
    ChannelKind.UNNAMED: "the first channel, since none is named as an ECG",
    ChannelKind.UNKNOWN: "the only channel that may be an ECG",
}
BY_LIKENESS = "it looks like an ECG, and no channel is named as one"
CHOSEN_BY_LIKENESS = (
    "No channel is named as an ECG, so one that looks like it is read, unless --lead names another."
)
FIRST_UNNAMED = "Its channels have no names: the first is read, unless --lead numbers another."
NAMED_BY_EINTHOVEN = "Its leads have no names, and are told apart by III = II - I."
# Of several leads the first is kept, unless another is clearly better.
GOOD_ENOUGH = 0.6
# A text file is parsed once for each column that is judged.
MOST_JUDGED = 40
COMPARED_SAMPLES = 5000
# Hobbyists head the output of their ECG board so. A real heart rate doesn't look like an ECG.
HEART_RATE = re.compile(r"(?i)heart[ _-]?(?:rate|beat)s?|hr|pulse|bpm")

OpenTogether = Callable[[Sequence[int]], ReadRows | None]


class Selection:
    """A file's channels, and the one that is the recording's lead.

    Attributes:
        channel: That one.
        reason: Why it is, for `inspect`.
        notes: What was assumed on the way.
    """

    def __init__(self, channels: Sequence[Channel], options: ReadOptions, path: str) -> None:
        if not channels:
            raise RecordingError(
                f"{path} holds no signal; remove it from the source, or export it again.",
                FailureCause.NO_LEAD,
            )
        self._channels, self._options, self._path = list(channels), options, path
        self._kinds = kinds_of(tuple([(c.heading or c.name, c.unit) for c in channels]))
        self._opened: dict[int, Samples] = {}
        self.notes: tuple[str, ...] = ()

        position = None if options.lead is None else self._position_of(options.lead)
        if min(self._kinds) > ChannelKind.ECG and (position is None or options.leads):
            self._name_by_einthoven()
        self._position, self.reason = (
            (position, "--lead") if position is not None else self._choose()
        )
        self.channel = self._channels[self._position]

    def samples(self) -> Samples:
        """Return the lead's samples."""
        return self._open(self._position)

    def count_leads(self) -> int:
        """Return how many of the file's own channels are named as leads."""
        return len([kind for kind in self._kinds if kind <= ChannelKind.ECG])

    def leads(self, fs_hz: float, open_together: OpenTogether | None) -> "LeadSet":
        """Return the leads that `--leads` means, of those at this rate and with a like scale."""
        wanted = self._options.leads
        positions = [i for i, kind in enumerate(self._kinds) if kind <= ChannelKind.ECG]
        if wanted == ALL_LEADS and not positions:
            alike = [i for i, score in self._likeness.items() if score >= LIKE_AN_ECG]
            positions = sorted({self._position, *alike})
        meant = set(positions)
        if wanted != ALL_LEADS:
            meant = {i for i in map(self._position_of, wanted or ()) if i is not None}
            positions = sorted(meant.union(positions))

        is_calibrated = self._scale(self._position) is not None
        stored = self._by_name(
            i
            for i in positions
            if (self._channels[i].fs_hz or self._options.fs) == fs_hz
            and (self._scale(i) is not None) == is_calibrated
        )
        derived = {
            name: weights
            for name, weights in _limb_weights(stored).items()
            if wanted == ALL_LEADS or name in (wanted or ())
        }
        names = in_standard_order([*(name for name, i in stored.items() if i in meant), *derived])
        needed = {source for name in names for source in derived.get(name, [name])}
        sources = in_standard_order(name for name in stored if name in needed)
        return LeadSet(
            tuple(names),
            tuple(sources),
            self._rows_reader([stored[name] for name in sources], open_together),
            derived,
            next((name for name, i in stored.items() if i == self._position), self.channel.name),
            not meant.issubset(stored.values()),
        )

    def _rows_reader(self, positions: list[int], open_together: OpenTogether | None) -> ReadRows:
        """Return what reads the channels in millivolts, where they have a unit."""
        read = open_together(positions) if open_together and positions else None
        read_rows = read or functools.partial(_stacked, [self._open(i) for i in positions])
        scales = [self._scale(i) or 1.0 for i in positions]
        if all(scale == 1 for scale in scales):
            return read_rows
        return lambda start, stop: read_rows(start, stop) * np.array(scales)[:, None]

    def _open(self, position: int) -> Samples:
        if position not in self._opened:
            self._opened[position] = self._channels[position].open()
        return self._opened[position]

    def _scale(self, position: int) -> float | None:
        stated = millivolts_per(self._channels[position].unit or "")
        return stated or millivolts_per(self._options.unit or "")

    def _by_name(self, positions: Iterable[int]) -> dict[str, int]:
        """Return the channels by their standard names, else their own; a repeat is numbered."""
        named: dict[str, int] = {}
        for position in positions:
            channel = self._channels[position]
            is_lead = self._kinds[position] <= ChannelKind.ECG
            name = (
                standard_name(channel.heading or channel.name) if is_lead else None
            ) or channel.name
            named[f"{name} #{position + 1}" if name in named else name] = position
        return named

    def _position_of(self, lead: str) -> int | None:
        for spelling in (str.strip, str.casefold, canonical):
            wanted = spelling(lead)
            for position, channel in enumerate(self._channels):
                # The scalp electrode D2 answers to its own name, but not to lead II's.
                if spelling is canonical and self._is_lookalike(position):
                    continue
                if wanted and wanted in (spelling(channel.name), spelling(channel.heading or "")):
                    return position
        is_number = lead.isdecimal() and len(lead) < 9
        return int(lead) - 1 if is_number and 1 <= int(lead) <= len(self._channels) else None

    def _is_lookalike(self, position: int) -> bool:
        channel = self._channels[position]
        is_no_lead = self._kinds[position] > ChannelKind.ECG
        return is_no_lead and standard_name(channel.heading or channel.name) in LIMB_LEADS

    def _name_by_einthoven(self) -> None:
        positions = self._candidates()
        if len(positions) < 3 or self._is_of_eeg():
            return
        order = lead_order([self._open(i).first(COMPARED_SAMPLES) for i in positions[:12]])
        for position, name in zip(positions, order or (), strict=False):
            self._channels[position] = self._channels[position]._replace(name=name, heading=None)
        if order:
            self._kinds = kinds_of(tuple((c.heading or c.name, c.unit) for c in self._channels))
            self.notes += (NAMED_BY_EINTHOVEN,)

    def _candidates(self) -> list[int]:
        """Return the channels whose names don't say what they are."""
        unsettled = (ChannelKind.UNNAMED, ChannelKind.UNKNOWN)
        return [i for i, kind in enumerate(self._kinds) if kind in unsettled][:MOST_JUDGED]

    def _is_of_eeg(self) -> bool:
        return is_eeg([channel.heading or channel.name for channel in self._channels])

    @functools.cached_property
    def _likeness(self) -> dict[int, float]:
        misnamed = [
            position
            for position, channel in enumerate(self._channels[:MOST_JUDGED])
            if HEART_RATE.fullmatch(channel.heading or channel.name)
            and may_be_voltage(channel.unit)
        ]
        scores = {}
        for position in self._candidates() or misnamed:
            fs_hz = self._channels[position].fs_hz or self._options.fs or 0
            if LOWEST_RATE_HZ <= fs_hz <= HIGHEST_RATE_HZ:
                try:
                    scores[position] = ecg_likeness(self._open(position), fs_hz)
                except RecordingError:
                    scores[position] = 0.0
        return scores

    def _choose(self) -> tuple[int, str]:
        lead = self._options.lead
        if lead is not None and canonical(lead) != "ecg":
            position = self._position_of(lead)
            return self._derive(lead) if position is None else position, "--lead"

        best, candidates = min(self._kinds), self._candidates()
        first = self._kinds.index(best)
        if len(self._channels) == 1 and best < ChannelKind.OTHER_SIGNAL:
            return first, "the only channel"
        if best <= ChannelKind.ECG or (len(candidates) == 1 and not self._is_of_eeg()):
            return first, REASON_BY_KIND[best]
        enough = max(GOOD_ENOUGH * max(self._likeness.values(), default=0), LIKE_AN_ECG)
        if alike := [i for i, score in self._likeness.items() if score >= enough]:
            self.notes += (CHOSEN_BY_LIKENESS,)
            return alike[0], BY_LIKENESS
        if best is ChannelKind.UNNAMED and not self._is_of_eeg():
            self.notes += (FIRST_UNNAMED,) * (self._kinds.count(best) > 1)
            return first, REASON_BY_KIND[best]
        raise RecordingError(
            f"{self._path} has no channel that is named as an ECG, or looks like one; "
            f"if one of {self._names()} is one, name it with --lead.",
            FailureCause.NO_LEAD,
        )

    def _derive(self, lead: str) -> int:
        """Add a limb lead that two others give, and return its position."""
        stored = self._by_name([i for i, kind in enumerate(self._kinds) if kind <= ChannelKind.ECG])
        name = standard_name(lead) or ""
        weights = _limb_weights(stored).get(name, {})
        positions = [stored[source] for source in weights]
        if len({(self._channels[i].unit, self._channels[i].fs_hz) for i in positions}) != 1:
            raise RecordingError(
                f"{self._path} has no lead {lead!r}; pass --lead with one of {self._names()}.",
                FailureCause.NO_LEAD,
            )
        sources = [self._open(position) for position in positions]
        read_rows, factors = functools.partial(_stacked, sources), np.array([*weights.values()])
        length = min(source.length for source in sources)
        samples = Samples(length, lambda start, stop: factors @ read_rows(start, stop))
        like = self._channels[positions[0]]
        self._channels.append(Channel(name, like.unit, like.fs_hz, lambda: samples))
        self._kinds += (ChannelKind.OTHER_SIGNAL,)
        return len(self._channels) - 1

    def _names(self) -> str:
        return listed((channel.name for channel in self._channels), most=32)


class LeadSet(NamedTuple):
    """Leads that are read together.

    Attributes:
        names: In the order of the rows that are read.
        sources: The stored leads that those need.
        read_sources: Reads a range of them.
        derived: For a limb lead that isn't stored, how much it has of two that are.
        main: The name that the recording's own lead has, or would have, among them.
        is_incomplete: Whether any was left out for its rate or its lack of a unit.
    """

    names: tuple[str, ...]
    sources: tuple[str, ...]
    read_sources: ReadRows
    derived: dict[str, dict[str, float]]
    main: str
    is_incomplete: bool = False

    def read(self, start: int, stop: int) -> Signal:
        """Return a row for each lead."""
        block = self.read_sources(start, stop)
        if self.names == self.sources:
            return block
        rows = dict(zip(self.sources, block, strict=True))
        for name, weights in self.derived.items():
            (one, of_one), (other, of_other) = weights.items()
            rows[name] = of_one * rows[one] + of_other * rows[other]
        return np.array([rows[name] for name in self.names])


def _stacked(channels: Sequence[Samples], start: int, stop: int) -> Signal:
    """Return a row for each channel. One that ends early is invalid from there on."""
    block = np.empty((len(channels), stop - start))
    for row, samples in zip(block, channels, strict=True):
        values = samples.read(min(start, samples.length), min(stop, samples.length))
        row[: len(values)], row[len(values) :] = values, np.nan
    return block


NO_LEADS = LeadSet((), (), functools.partial(_stacked, ()), {}, "none")


def _limb_weights(stored: Collection[str]) -> dict[str, dict[str, float]]:
    """Return each absent limb lead as so much of two that are stored; I and II where they are."""
    pair = next(itertools.combinations([name for name in LIMB_LEADS if name in stored], 2), None)
    absent = [name for name in LIMB_LEADS if name not in stored]
    return {name: _in_terms_of(name, pair) for name in absent} if pair else {}


@functools.cache
def _in_terms_of(name: str, pair: tuple[str, str]) -> dict[str, float]:
    basis = np.array([LIMB_WEIGHTS[source] for source in pair])
    return dict(zip(pair, np.linalg.solve(basis.T, LIMB_WEIGHTS[name]).tolist(), strict=True))
