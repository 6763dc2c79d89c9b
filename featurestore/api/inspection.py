"""What is understood of a file, before anything is extracted from it."""

import datetime
import os
from dataclasses import dataclass, replace

from featurestore.errors import ReadError
from featurestore.readers.channels import Channel, Contents
from featurestore.readers.formats.registry import read_contents
from featurestore.readers.leads import ChannelKind, choose_channel, kind_of
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.sources.source import RecordingSource

REASON_BY_KIND = {
    ChannelKind.LEAD_II: "lead II is preferred",
    ChannelKind.LEAD_I: "lead I is preferred where there is no II",
    ChannelKind.ECG: "the first ECG channel",
    ChannelKind.UNNAMED: "the first channel, since none is named as an ECG",
    ChannelKind.UNKNOWN: "the only channel that may be an ECG",
}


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
    `recordings` counts all in the file or folder, of which this is the first.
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


def inspect(
    path: str | os.PathLike[str],
    *,
    lead: str | None = None,
    fs: float | None = None,
    unit: str | None = None,
) -> Inspection:
    """Return how `extract`, with the same options, would read a file or a folder's first."""
    options, source = ReadOptions(lead, fs, unit), RecordingSource.at(path)
    listing = Listing(source)
    entries = iter(listing)
    entry = next(entries, None)
    if entry is None:
        raise listing.nothing_found()
    found = Inspection(entry.record_id, 1 + sum(1 for _ in entries), [f.path for f in entry.files])

    files = RecordFiles(source.file_system, entry)
    try:
        contents = read_contents(files)
        channels = tuple(ChannelSummary(c.name, c.unit, c.fs_hz) for c in contents.channels)
        found = replace(found, format=contents.format, channels=channels)
        channel = choose_channel(contents.channels, lead, files.path)
        recording = Recording(files, contents, channel, options)
    except ReadError as error:
        return replace(found, error=str(error))
    return _completed(found, contents, channel, recording, options)


def _completed(
    found: Inspection,
    contents: Contents,
    channel: Channel,
    recording: Recording,
    options: ReadOptions,
) -> Inspection:
    unit, unit_from, notes = channel.unit, contents.origin, recording.notes
    if not recording.calibrated:
        notes += (
            "It states no unit of voltage, so amplitudes will be null; give one with --unit.",
        )
    elif recording.uses_unit_option:
        unit, unit_from = options.unit, "--unit"
    kind = kind_of(channel.heading or channel.name, channel.unit)
    reason = "the only channel" if len(contents.channels) == 1 else REASON_BY_KIND.get(kind)
    return replace(
        found,
        files=[file.path for file in recording.files],
        lead=recording.lead,
        lead_from="--lead" if options.lead else reason,
        fs_hz=recording.fs_hz,
        fs_from="--fs" if recording.uses_fs_option else contents.rate_origin or contents.origin,
        unit=unit,
        unit_from=unit_from if unit else None,
        n_samples=recording.n_samples,
        duration_s=recording.duration_s,
        recorded_at=recording.recorded_at,
        notes=notes,
    )
