"""What is understood of a file, before anything is extracted from it."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from featurestore.errors import ReadError
from featurestore.readers.channels import Contents
from featurestore.readers.formats.registry import read_contents
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.sources.source import RecordingSource


@dataclass(frozen=True)
class ChannelSummary:
    """A channel as its file states it; what it doesn't state is None."""

    name: str
    unit: str | None
    fs_hz: float | None


@dataclass(frozen=True)
class Inspection:
    """How a recording would be read. Each `_from` says where a value came from.

    Where it can't be read, `error` says why, beside what was understood up to there.
    `recordings` counts all in the file or folder, of which this is the first. `leads` are those
    that the option of that name means, and `n_beats` counts the beats that a file lists.
    """

    record_id: str
    recordings: int
    files: list[str]
    format: str | None = None
    channels: tuple[ChannelSummary, ...] = ()
    lead: str | None = None
    lead_from: str | None = None
    fs_hz: float | None = None
    fs_from: str | None = None
    unit: str | None = None
    unit_from: str | None = None
    n_samples: int | None = None
    duration_s: float | None = None
    recorded_at: datetime.datetime | None = None
    notes: tuple[str, ...] = ()
    error: str | None = None
    leads: tuple[str, ...] = ()
    derived_leads: tuple[str, ...] = ()
    has_signal: bool | None = None
    n_beats: int | None = None


def inspect(
    path: str | os.PathLike[str],
    *,
    lead: str | None = None,
    fs: float | None = None,
    unit: str | None = None,
    beats: str | None = None,
    leads: str | Sequence[str] | None = None,
) -> Inspection:
    """Return how `extract`, with the same options, would read a file or a folder's first."""
    options = ReadOptions(lead=lead, fs=fs, unit=unit, beats=beats, leads=leads)
    source = RecordingSource.at(path)
    listing = Listing(source, options=options)
    entries = iter(listing)
    entry = next(entries, None)
    if entry is None:
        raise listing.nothing_found()
    found = Inspection(entry.record_id, 1 + sum(1 for _ in entries), [f.path for f in entry.files])

    files = RecordFiles(source.file_system, entry, options=options)
    try:
        contents = read_contents(files)
        channels = tuple(ChannelSummary(c.name, c.unit, c.fs_hz) for c in contents.channels)
        found = replace(found, format=contents.format, channels=channels)
        recording = Recording(files, contents)
    except ReadError as error:
        return replace(found, error=str(error))
    found = replace(
        found,
        files=[file.path for file in recording.files],
        n_samples=recording.n_samples,
        duration_s=recording.duration_s,
        recorded_at=recording.recorded_at,
        notes=recording.notes,
        has_signal=recording.has_signal,
        n_beats=None if recording.beat_times_s is None else len(recording.beat_times_s),
    )
    return _with_signal(found, contents, recording, options) if recording.has_signal else found


def _with_signal(
    found: Inspection, contents: Contents, recording: Recording, options: ReadOptions
) -> Inspection:
    unit, unit_from, notes = recording.unit, contents.origin, recording.notes
    if not recording.calibrated:
        notes += (
            "It states no unit of voltage, so amplitudes will be null; give one with --unit.",
        )
    elif recording.uses_unit_option:
        unit, unit_from = options.unit, "--unit"
    return replace(
        found,
        lead=recording.lead,
        lead_from=recording.lead_from,
        fs_hz=recording.fs_hz,
        fs_from="--fs" if recording.uses_fs_option else contents.rate_origin or contents.origin,
        unit=unit,
        unit_from=unit_from if unit else None,
        notes=notes,
        leads=recording.lead_names,
        derived_leads=recording.derived_leads,
    )
