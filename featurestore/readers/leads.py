"""What a channel's name says: the names of leads, their aliases, and other signals."""

import enum
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from featurestore.readers.units import may_be_voltage

TWELVE_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
LIMB_LEADS = TWELVE_LEADS[:6]
PLACES = {name: place for place, name in enumerate(TWELVE_LEADS)}
STANDARD_NAMES = {
    **{name.lower(): name for name in (*TWELVE_LEADS, "-aVR", "V7", "V8", "V9")},
    **{f"v{number}r": f"V{number}R" for number in range(1, 10)},
    **{prefix + axis: axis.upper() for axis in "xyz" for prefix in ("", "v")},
}

ECG_WORD = re.compile(
    r"(?<![a-z])(?:ecg|ekg)|(?:ecg|ekg)(?![a-z])|ele[ck]trocardio\w*|экг|心电图?|心電図"
)
LEAD_WORD = re.compile(r"lead|ableitung|derivation|derivacion|derivazione|derivacao|afleiding|mdc")
# Modified limb leads (MLII), and the names of the Romance languages (DII, D2).
LIMB_LEAD = re.compile(r"(?:ml|d|l)?(i{1,3})|(?:ml|d|l)([123])")
LIMB_ELECTRODES = {"lara": "i", "llra": "ii", "llla": "iii"}
ELECTRODE_PAIR = re.compile(r"(?<![a-z])(l[al])[ _-]?([rl]a)(?![a-z])")
INVERTED_AVR = re.compile(r"(?:^|\s)-\s?avr|avr[ _]?neg")
OTHER_LEAD = re.compile(r"-avr|av[rlf]|m?v[1-9]?r?|mcl[1-6]?|(?:cm|cc|cs|ml)\d\d?|v[xyz]|a[si]|es")
# No ECG, even beside that word: "ECG RR", "ECG quality".
OTHER_SIGNAL = re.compile(
    r"mmhg|resp|breath|pleth|ppg|bvp|spo2|sao2|co2|pressure|marker|annot|trigger|status|quality|label"
    r"|heartrate|tohr|peak|(?<![a-z])(?:[an]?i?bp|hr|bpm|rri?|ibi|rate|events?|phase|mask|off)(?![a-z])"
)
# No ECG unless that word says so: "Thorax" is a belt and "C3" on the scalp, but "ECG C3" is a lead.
LIKELY_OTHER_SIGNAL = re.compile(
    r"thora|abdo|flow|nasal|snor|temp|eeg|eog|emg|accel|gyro|magnet|battery|pulse|sound|position"
    r"|(?<![a-z])(?:art|pap|cvp|icp|acc|eda|gsr|pcg|scg|icg|egg|pos|light|lux|press"
    r"|fp[12z]|[fcpo]z|[fcpot][1-8])(?![a-z])"
)
# The names of the 10-10 system that are no chest electrode's, nor an analogue input's.
SCALP_ELECTRODE = re.compile(r".*eeg.*|(?:fp|af|fc|cp|po|ft|tp|[fot])\d\d?|(?:fp|af|fc|cp|[fcpo])z")
# Caps and depth electrodes are numbered by letter, as BioSemi's A1 to D32 are.
NUMBERED = re.compile(r"(?:1-)?([a-z])'?(\d{1,3})")
# What no lead is numbered beyond: DIII as D3, and V9.
HIGHEST_LEAD_NUMBER = {"d": 3, "l": 3, "v": 9}
FEWEST_IN_A_CAP = 16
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
    pair = ELECTRODE_PAIR.search(plain) if ecg_words else None
    if electrodes := LIMB_ELECTRODES.get(pair[1] + pair[2] if pair else rest):
        return electrodes
    if INVERTED_AVR.search(plain):
        return "-avr"
    return "ecg" + rest if ecg_words and not OTHER_LEAD.fullmatch(rest) else rest


@functools.lru_cache(maxsize=1024)
def standard_name(name: str) -> str | None:
    """Return "II" for MLII and "aVR" for AVR; None for a name that is no standard lead's."""
    return STANDARD_NAMES.get(canonical(name))


def in_standard_order(names: Iterable[str]) -> list[str]:
    """Return the twelve leads in their order, then the others in the order that they had."""
    return sorted(names, key=lambda name: PLACES.get(name, len(PLACES)))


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


@functools.lru_cache(maxsize=256)
def kinds_of(channels: tuple[tuple[str, str | None], ...]) -> tuple[ChannelKind, ...]:
    """Return what each of a file's channels is, by its name and unit and by those of the others.

    D2 is lead II in Paris, and an electrode on the scalp where there is also a D4 or an Fz.
    """
    names = [_plain(name).strip() for name, _ in channels]
    numbered = [NUMBERED.fullmatch(name) for name in names]
    electrodes = _electrode_letters(names)
    has_augmented = any(canonical(name) in ("avr", "avl", "avf") for name in names)
    has_ecg = any(ECG_WORD.search(name) and kind_of(name) <= ChannelKind.ECG for name in names)
    is_doubtful = not has_augmented and (has_ecg or is_eeg(names))
    kinds = []
    for (name, unit), found in zip(channels, numbered, strict=True):
        if found and found[1] in electrodes:
            kinds.append(ChannelKind.OTHER_SIGNAL)
        elif found and found[1] in "dl" and is_doubtful:
            kinds.append(max(kind_of(name, unit), ChannelKind.UNKNOWN))
        else:
            kinds.append(kind_of(name, unit))
    return tuple(kinds)


def is_eeg(names: Sequence[str]) -> bool:
    """Return whether some of a file's channels are electrodes on the scalp or in the brain."""
    plain = [_plain(name).strip() for name in names]
    return any(map(SCALP_ELECTRODE.fullmatch, plain)) or bool(_electrode_letters(plain))


def _electrode_letters(names: Sequence[str]) -> set[str]:
    """Return the letters that number more electrodes than an ECG or a converter has."""
    numbered = [(found[1], int(found[2])) for found in map(NUMBERED.fullmatch, names) if found]
    letters = {
        letter
        for letter, number in numbered
        if number > HIGHEST_LEAD_NUMBER.get(letter, FEWEST_IN_A_CAP - 1)
    }
    return letters | {letter for letter, _ in numbered if letter != "v"} if letters else letters


def is_common_name(name: str) -> bool:
    """Return whether a name is made of a channel's usual words alone, and so is no person's."""
    rest = canonical(name).removeprefix("ecg")
    return any(pattern.fullmatch(rest) for pattern in (LIMB_LEAD, OTHER_LEAD, NO_NAME))


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
