"""Which channel is the ECG: the names of leads, their aliases, and the order of preference."""

import enum
import functools
import re
import unicodedata
from collections.abc import Sequence

from featurestore.errors import listed
from featurestore.readers.channels import Channel
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.units import may_be_voltage

TWELVE_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")

ECG_WORD = re.compile(
    r"(?<![a-z])(?:ecg|ekg)|(?:ecg|ekg)(?![a-z])|ele[ck]trocardio\w*|экг|心电图?|心電図"
)
LEAD_WORD = re.compile(r"lead|ableitung|derivation|derivacion|derivazione|derivacao|afleiding|mdc")
# Modified limb leads (MLII), and the names of the Romance languages (DII, D2).
LIMB_LEAD = re.compile(r"(?:ml|d|l)?(i{1,3})|(?:ml|d|l)([123])")
LIMB_ELECTRODES = {"lara": "i", "llra": "ii", "llla": "iii"}
OTHER_LEAD = re.compile(r"av[rlf]|m?v[1-9]?r?|mcl[1-6]?|(?:cm|cc|cs|ml)\d\d?|v[xyz]|a[si]|es")
# No ECG, even beside that word: "ECG RR", "ECG quality".
OTHER_SIGNAL = re.compile(
    r"mmhg|resp|breath|pleth|ppg|bvp|spo2|sao2|co2|pressure|marker|annot|trigger|status|quality|label"
    r"|heartrate|peak|(?<![a-z])(?:[an]?i?bp|hr|bpm|rri?|ibi|rate|events?|phase|mask|off)(?![a-z])"
)
# No ECG unless that word says so: "Thorax" is a belt and "C3" on the scalp, but "ECG C3" is a lead.
LIKELY_OTHER_SIGNAL = re.compile(
    r"thora|abdo|flow|nasal|snor|temp|eeg|eog|emg|accel|gyro|magnet|battery|pulse|sound|position"
    r"|(?<![a-z])(?:art|pap|cvp|icp|acc|eda|gsr|pcg|scg|icg|egg|pos|light|lux|press"
    r"|fp[12z]|[fcpo]z|[fcpot][1-8])(?![a-z])"
)
NO_NAME = re.compile(
    r"(?:record.*)?(?:ch|chan|channel|kanal|canal|col|column|sig|signal|samples?|data|values?|val"
    r"|wert|voltage|volts?|spannung|amplitude|amp|raw|clean|filtered|adc|analog|[mu]v|y)*\d*(?:fmt\d+)?"
)


class ChannelKind(enum.IntEnum):
    """What a channel's name says of it, in order of preference."""

    LEAD_II = enum.auto()
    LEAD_I = enum.auto()
    ECG = enum.auto()
    UNNAMED = enum.auto()
    UNKNOWN = enum.auto()
    OTHER_SIGNAL = enum.auto()


@functools.lru_cache(maxsize=1024)
def canonical(name: str) -> str:
    """Return one spelling for all aliases of a lead: "ii" for MLII, ECG II and Lead 2."""
    plain = _plain(name)
    without_ecg, ecg_words = ECG_WORD.subn("", plain)
    rest, lead_words = LEAD_WORD.subn("", without_ecg)
    rest = re.sub(r"[\W_]", "", rest)
    # "Lead 2" is lead II, but "ECG 2" is merely a recorder's second channel.
    if limb := LIMB_LEAD.fullmatch("l" + rest if lead_words and rest.isdigit() else rest):
        return limb[1] or "i" * int(limb[2])
    if rest in LIMB_ELECTRODES:
        return LIMB_ELECTRODES[rest]
    return "ecg" + rest if ecg_words and not OTHER_LEAD.fullmatch(rest) else rest


def same_lead(one: str, other: str) -> bool:
    """Return whether two names mean the same lead."""
    return canonical(one) == canonical(other)


@functools.lru_cache(maxsize=1024)
def kind_of(name: str, unit: str | None = None) -> ChannelKind:
    """Return what a channel is, by its name and unit."""
    lead, plain = canonical(name), _plain(name)
    if not may_be_voltage(unit) or OTHER_SIGNAL.search(plain):
        return ChannelKind.OTHER_SIGNAL
    if LIKELY_OTHER_SIGNAL.search(plain) and not ECG_WORD.search(plain):
        return ChannelKind.OTHER_SIGNAL
    if lead == "ii":
        return ChannelKind.LEAD_II
    if lead == "i":
        return ChannelKind.LEAD_I
    if lead.startswith(("ecg", "iii")) or OTHER_LEAD.fullmatch(lead) or LEAD_WORD.search(plain):
        return ChannelKind.ECG
    return ChannelKind.UNNAMED if NO_NAME.fullmatch(lead) else ChannelKind.UNKNOWN


def is_common_name(name: str) -> bool:
    """Return whether a name is made of a channel's usual words alone, and so is no person's."""
    rest = canonical(name).removeprefix("ecg")
    return any(pattern.fullmatch(rest) for pattern in (LIMB_LEAD, OTHER_LEAD, NO_NAME))


def choose_channel(channels: Sequence[Channel], lead: str | None, path: str) -> Channel:
    """Return the channel that `lead` names, or with none the best ECG channel."""
    if not channels:
        raise RecordingError(
            f"{path} holds no signal; remove it from the source, or export it again.",
            FailureCause.NO_LEAD,
        )
    if lead is not None:
        if named := _named(channels, lead):
            return named
        if canonical(lead) != "ecg":
            raise RecordingError(
                f"{path} has no lead {lead!r}; pass --lead with one of {_names(channels)}.",
                FailureCause.NO_LEAD,
            )

    kinds = [kind_of(channel.heading or channel.name, channel.unit) for channel in channels]
    best = min(kinds)
    if best < ChannelKind.UNKNOWN or (best == ChannelKind.UNKNOWN and kinds.count(best) == 1):
        return channels[kinds.index(best)]
    raise RecordingError(
        f"{path} has no channel that is named as an ECG; "
        f"if one of {_names(channels)} is one, name it with --lead.",
        FailureCause.NO_LEAD,
    )


def _named(channels: Sequence[Channel], lead: str) -> Channel | None:
    for spelling in (str.strip, str.casefold, canonical):
        wanted = spelling(lead)
        for channel in channels:
            if wanted and wanted in (spelling(channel.name), spelling(channel.heading or "")):
                return channel
    if lead.isdecimal() and 1 <= int(lead) <= len(channels):
        return channels[int(lead) - 1]
    return None


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _names(channels: Sequence[Channel]) -> str:
    return listed((channel.name for channel in channels), most=32)
