"""One lead of one recording, in millivolts, whatever file it came from."""

import datetime

import xxhash

from featurestore.readers.channels import Channel, Contents, Samples, Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.registry import read_contents
from featurestore.readers.leads import choose_channel
from featurestore.readers.limits import (
    HIGHEST_RATE_HZ,
    LONGEST_DURATION_DAYS,
    LOWEST_RATE_HZ,
    RATE_RANGE,
)
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.content import Entry, RecordFiles
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.units import is_same_rate, millivolts_per

__all__ = ["ReadOptions", "Recording", "open_recording"]

HASHED_SAMPLES = 2**20


class Recording:
    """An opened recording. Its samples are read when asked for.

    Attributes:
        record_id: As in its entry.
        lead: The channel's name, as the file has it.
        fs_hz: The sampling rate.
        n_samples: The length, gaps included.
        calibrated: Whether the samples are in millivolts. If not, their scale is unknown.
        recorded_at: The start in UTC, where the file states it.
        uses_fs_option: Whether the rate is the option's, so that another would change the result.
        uses_unit_option: Whether the file states no unit, so that the option matters.
        notes: What a user should know of how it was read, as sentences that name no file.
    """

    def __init__(
        self, files: RecordFiles, contents: Contents, channel: Channel, options: ReadOptions
    ) -> None:
        self._files = files
        self._samples: Samples = channel.open()
        stated_scale = millivolts_per(channel.unit) if channel.unit else None
        self._scale = stated_scale or (millivolts_per(options.unit) if options.unit else None)

        self.record_id: str = files.entry.record_id
        self.lead: str = channel.name
        self.fs_hz: float = _rate_hz(contents, channel, options, files.path)
        self.n_samples: int = self._samples.length
        self.calibrated: bool = self._scale is not None
        self.recorded_at: datetime.datetime | None = contents.recorded_at
        self.uses_fs_option: bool = channel.fs_hz is None
        self.uses_unit_option: bool = stated_scale is None
        self.notes: tuple[str, ...] = contents.notes + self._samples.notes

        if options.fs and not is_same_rate(options.fs, self.fs_hz):
            self.notes += ("The file states another rate than --fs, and its own is used.",)
        if options.unit and millivolts_per(options.unit) != self._scale:
            self.notes += ("The file states another unit than --unit, and its own is used.",)
        if self.n_samples == 0:
            raise RecordingError(
                f"{files.path} is empty of samples; copy or export it again.", FailureCause.EMPTY
            )
        if self.duration_s > LONGEST_DURATION_DAYS * 86_400:
            raise RecordingError(
                f"{files.path} spans more than the limit of {LONGEST_DURATION_DAYS} days; "
                "check its times and its length, or split it.",
                FailureCause.OVER_LIMIT,
            )

    @property
    def duration_s(self) -> float:
        """The length in seconds, gaps included."""
        return self.n_samples / self.fs_hz

    @property
    def files(self) -> tuple[FileInfo, ...]:
        """The files that it is read from, the entry's own first."""
        opened = tuple([content.info for content in self._files.opened.values()])
        return opened or self._files.entry.files

    def read(self, start: int = 0, stop: int | None = None) -> Signal:
        """Return a new array of the samples from `start` up to `stop`; invalid ones are NaN."""
        stop = self.n_samples if stop is None else min(max(stop, 0), self.n_samples)
        samples = self._samples.read(min(max(start, 0), stop), stop)
        if self._scale is not None and self._scale != 1:
            samples *= self._scale
        return samples

    def content_hash(self) -> str:
        """Return a hash of its bytes. Once it has been read, this fetches nothing."""
        if self._files.entry.member is None:
            return self._files.content_hash()
        # Of the member alone, so that adding a recording to a file leaves the others unchanged.
        stated = (self.lead, self.fs_hz, self.calibrated, self.recorded_at)
        digest = xxhash.xxh3_128(repr(stated).encode())
        for start in range(0, self.n_samples, HASHED_SAMPLES):
            digest.update(self.read(start, start + HASHED_SAMPLES).tobytes())
        return digest.hexdigest()


def open_recording(source: RecordingSource, entry: Entry, options: ReadOptions) -> Recording:
    """Return the entry's recording, or raise a `RecordingError`."""
    files = RecordFiles(source.file_system, entry)
    contents = read_contents(files)
    channel = choose_channel(contents.channels, options.lead, files.path)
    return Recording(files, contents, channel, options)


def _rate_hz(contents: Contents, channel: Channel, options: ReadOptions, path: str) -> float:
    rate_hz = options.fs if channel.fs_hz is None else channel.fs_hz
    if rate_hz is None:
        reason = f" ({contents.no_rate_because})" if contents.no_rate_because else ""
        raise RecordingError(
            f"{path} states no sampling rate{reason}; give it with --fs HZ.", FailureCause.NO_RATE
        )
    if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        raise RecordingError(
            f"{path} has a sampling rate of {rate_hz:.4g} Hz, outside {RATE_RANGE}; "
            "correct the file, or pick another channel with --lead.",
            FailureCause.OVER_LIMIT,
        )
    return float(rate_hz)
