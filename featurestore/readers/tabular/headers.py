"""What the headings of columns, and the names of variables, say of their content."""

import re
import unicodedata
from collections.abc import Collection

from featurestore.readers.errors import RecordingError
from featurestore.readers.tabular.numbers import is_missing, parse_measure
from featurestore.readers.units import may_be_voltage, millivolts_per, seconds_per

FULL_WIDTH_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{<]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}>]")
LAST_WORD = re.compile(r"(.*?)(?:(?:[\s_]in)?[\s_/,.:-]+|^)([^\W_]+)")
OTHER_UNIT = re.compile(
    r"mmhg|bpm|hz|[kmµμ]?g|[cm]?m|%|°?c|k?ohms?|m/\(?s\^?2\)?|deg/s(?:ec)?"
    r"|local_flux|kpa|[µμu]s|years?|[ymdhs:./ -]{5,}f*"
)
TIME = re.compile(
    r"t|ts|secs?|(?:\w+_)?(?:elapsed|epoch|unix|utc|clock)(?:_\w+)?|\w*(?:time(?!_?series)|zeit|tijd)\w*"
    r"|(?:temps|tiempo|tempo|heure|hora|czas|tid|aika|время|时间|時間|時刻|시간)\w*"
)
INDEX = re.compile(
    r"|#|i|n|nr|no|i?dx|index|level_0|unnamed_\d+|row|n?seq\w*|frame|counter|id|\w*sample\w*"
)
RATE = re.compile(
    r"(?:ecg_|curr_|current_)?(?:f_?s|sr|sf|s_?rate|s_?freq|rate|freq|frequency|hz|abtastrate|abtastfrequenz"
    r"|messrate|samples_per_second|samp\w*?_?(?:rate|freq|frequency)"
    r"|fre[cq]uenc\w+_(?:echantillonnage|muestreo)|frequenza_di_campionamento)(?:_in)?(?:_hz)?"
)
# A bare "rate" may be the heart's, and a bare "frequency" that of the mains.
SAMPLING_RATE = re.compile(rf"(?!(?:ecg_|curr_|current_)?(?:rate|freq|frequency)$){RATE.pattern}")
# Not that of the time, nor of another signal.
UNIT = re.compile(
    r"(?:(?:e[ck]g|sig|signal|data|samples?|values?|y|leads?|ch|channels?|amplitude|voltage"
    r"|phys|physical|measurement)_)*(?:units?|einheit|unite|unidad|unita)"
)
# In a table with a row for each sample of each lead. pandas calls it "variable".
LEAD_OF_ROW = re.compile(
    r"(?:lead|channel|ch|ableitung|variable)(?:_?(?:name|id|number|no))?|signal_?(?:name|type)"
)
LEADS = re.compile(r"(?:lead|channel|ch|sig|signal)s?(?:_?(?:name|label)s?)?|ableitung|columns")
START = re.compile(r"recorded(?:_at|_date)?|(?:start|recording|acquisition)(?:_?(?:date|time))+")
# In order of preference, where a file has several.
RECORD_ID = (
    re.compile(r"record(?:ing)?_?ids?"),
    re.compile(r"(?:record(?:ing)?|rec)s?(?:_?(?:name|number|no|id))?"),
    re.compile(r"(?:file|f)_?(?:name|path|id)s?|file|path|datei(?:name)?|fichier|archivo"),
    re.compile(r"(?:ecg|ekg|exam|study|signal)_?ids?"),
    re.compile(r"ids?"),
)
SUBJECT_ID = (
    re.compile(r"subject_?ids?"),
    re.compile(
        r"(?:subject|subj|patient|participant|person|proband)(?:_?(?:id|number|no|nr))?|pid"
    ),
)

# A column that numbers channels has no other numbers, and a signal has.
CHANNEL_NUMBERS = frozenset(range(17))


def snake_case(heading: str) -> str:
    """Return a heading in one spelling: "Record ID" and "recordId" are both "record_id"."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", heading.strip())
    unaccented = re.sub(r"(?<=[A-Za-z])[\u0300-\u036f]", "", unicodedata.normalize("NFKD", parted))
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", unaccented).casefold()))


def means(pattern: re.Pattern[str], heading: str) -> bool:
    """Return whether a heading, however it is spelled, is one of a pattern's."""
    return pattern.fullmatch(snake_case(heading)) is not None


def is_id(heading: str) -> bool:
    """Return whether a heading is that of recordings' or subjects' ids."""
    return any(means(pattern, heading) for pattern in RECORD_ID + SUBJECT_ID)


def split_unit(heading: str, has_unit: bool = False) -> tuple[str, str | None]:
    """Return the name and the unit in a heading like "Lead I [uV]", "ecg_mv" or "time/s".

    Where the column `has_unit` from elsewhere, "ECG V" is lead V, and not in volts.
    """
    heading = heading.translate(FULL_WIDTH_BRACKETS).strip(" '\"")
    if (found := BRACKETED.fullmatch(heading)) and is_unit(found[2]):
        return found[1], found[2]
    if found := LAST_WORD.fullmatch(heading):
        name, word = found.groups()
        is_lead_v = word in "vV" and (has_unit or name.casefold() in ("", "lead"))
        if (millivolts_per(word) and not is_lead_v) or seconds_per(word):
            return name, word
    return heading, None


def is_unit(text: str) -> bool:
    """Return whether the text is a unit, of whichever quantity."""
    if may_be_voltage(text) or seconds_per(text):
        return True
    return OTHER_UNIT.fullmatch(text.casefold()) is not None


def check_one_recording(distinct_ids: Collection[object], n_rows: int, path: str) -> None:
    """Refuse rows that have several ids, unless those merely number the rows."""
    if 1 < len(_filled(distinct_ids)) <= n_rows / 2:
        raise RecordingError(
            f"{path} holds several recordings, by its column of ids; save each as a file of its "
            "own, or all as Parquet with a record_id that tells them apart."
        )


def check_one_lead(distinct_leads: Collection[object], path: str) -> None:
    """Refuse rows that name or number several leads."""
    leads = _filled(distinct_leads)
    numbers = (parse_measure(lead) for lead in leads)
    if len(leads) > 1 and all(number is None or number[0] in CHANNEL_NUMBERS for number in numbers):
        raise RecordingError(
            f"{path} has the samples of several leads in one column; give each lead a column."
        )


def _filled(values: Collection[object]) -> list[str]:
    return [text for text in map(str, values) if not is_missing(text)]
