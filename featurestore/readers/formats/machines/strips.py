"""What the machines' formats share: codes of leads, time stamps, and the choice of a strip."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from featurestore.readers.channels import Channel
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.leads import canonical, is_common_name
from featurestore.readers.tabular.datetimes import DateOrder, parse_time

# SCP-ECG's codes, which DICOM and ISO 11073 share.
LEAD_BY_CODE = {
    **dict(enumerate(("I", "II", "V1", "V2", "V3", "V4", "V5", "V6", "V7"), 1)),
    **dict(enumerate(("V2R", "V3R", "V4R", "V5R", "V6R", "V7R"), 10)),
    **dict(enumerate(("Lead X", "Lead Y", "Lead Z", "CC5", "CM5"), 16)),
    **dict(enumerate(("III", "aVR", "aVL", "aVF", "-aVR", "V8", "V9", "V8R", "V9R"), 61)),
}
# HL7's and DICOM's spelling, which may end after the day.
TIME_STAMP = re.compile(r"(\d{8})(\d\d)?(\d\d)?(\d\d)?(\.\d+)?([+-]\d{4})?")
OTHER_STRIPS = (
    "It holds several rhythm strips, and only the longest, or the first of them, is read."
)
# Far beyond any converter's step, and small enough for no sample to overflow.
LARGEST_NUMBER = 1e12


class Strip(NamedTuple):
    """Channels that were sampled together. `start_s` counts from any one moment."""

    channels: list[Channel]
    duration_s: float
    start_s: float = 0.0


def longest_strip(strips: Sequence[Strip]) -> tuple[Strip, tuple[str, ...]]:
    """Return the longest strip with the leads of those that run beside it, and any note."""
    longest = max(strips, key=lambda strip: strip.duration_s)
    channels, notes = list(longest.channels), []
    for strip in strips:
        if strip[1:] != longest[1:]:
            notes.append(OTHER_STRIPS)
        elif strip is not longest:
            known = {canonical(channel.name) for channel in channels}
            channels += [each for each in strip.channels if canonical(each.name) not in known]
    return longest._replace(channels=channels), tuple(notes[:1])


def lead_name(text: str | None, number: int) -> str:
    """Return the name of a channel that is an ECG for certain. Free text is never shown."""
    name = (text or "").strip()
    if name.upper() in ("X", "Y", "Z"):
        return f"Lead {name.upper()}"
    return name if name and is_common_name(name) else f"ECG {number}"


def parse_time_stamp(text: str | None) -> datetime.datetime | None:
    """Return the moment of a stamp like 20021122091000.000+0100."""
    if not (found := TIME_STAMP.fullmatch((text or "").strip())):
        return None
    day, *clock, fraction, zone = found.groups("")
    time = ":".join(part or "00" for part in clock)
    return parse_time(f"{day[:4]}-{day[4:6]}-{day[6:]} {time}{fraction}{zone}", DateOrder.DAY_FIRST)


def moment_of(*fields: float | None) -> datetime.datetime | None:
    """Return the moment of a year, month and day, and perhaps an hour, minute and second."""
    try:
        year, month, day, hour, minute, second = (*(int(f or 0) for f in fields), 0, 0, 0)[:6]
        return datetime.datetime(year, month, day, hour, minute, second, tzinfo=datetime.UTC)
    except (ValueError, OverflowError):
        return None


def number_in(value: object) -> float | None:
    """Return a field as a number of a sane size, or None. Its decimal mark may be a comma."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) and abs(number) < LARGEST_NUMBER else None


def malformed(path: str, cause: str) -> RecordingError:
    """Return the error for a file that breaks its format. `cause` quotes nothing of it."""
    return RecordingError(f"{path} {cause}; copy or export it again.")


def truncated(path: str, held: int, claimed: int) -> RecordingError:
    """Return the error for a lead with fewer samples than its file claims."""
    return RecordingError(
        f"{path} holds {held:,} of the {claimed:,} samples that it claims for a lead; "
        "it was cut short, so copy it again.",
        FailureCause.TRUNCATED,
    )


def no_rhythm_strip(path: str) -> RecordingError:
    """Return the error for a file of median beats or measurements alone."""
    return RecordingError(
        f"{path} holds no rhythm strip; export it again, with its waveforms.", FailureCause.EMPTY
    )
