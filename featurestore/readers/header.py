"""What a file's header says of the patient and of the machine's own analysis.

Names and dates of birth pass through here, to be kept out of statements and to give an age in
whole years. They are in nothing that is returned.
"""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

# The range of each measurement. Machines write 0, 999, 29999 or 32767 for one that they lack.
MACHINE_MEASUREMENTS = {
    "machine_heart_rate_bpm": (1, 400),
    "machine_pr_ms": (1, 900),
    "machine_qrs_ms": (1, 500),
    "machine_qt_ms": (1, 990),
    "machine_qtc_ms": (1, 990),
    "machine_p_axis_deg": (-360, 360),
    "machine_qrs_axis_deg": (-360, 360),
    "machine_t_axis_deg": (-360, 360),
}
OLDEST_YEARS = 125
# By the first letters of a unit of age, as the formats spell it: "a" is UCUM's year.
YEARS_BY_UNIT = {"y": 1, "a": 1, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25, "h": 1 / 8766}
SEXES = {"f": "female", "female": "female", "m": "male", "male": "male"}
# What is written where a patient has no id. Taken as one, it would make one subject of them all.
NO_ID = re.compile(r"(?i)[\W_0x]*|9{6,}|n/?a|nan|none|null|no ?p?id|unknown|anon(?:ym\w*)?|removed")
# From here on a statement names a clinician.
SIGNATURE = re.compile(
    r"(?i)\b(?:(?:re|un)?confirmed|reviewed|edited|signed|referred|(?:over-?)?read|interpreted"
    r"|verified)\s+by\b.*"
)
WORD = re.compile(r"[^\W\d_]{3,}")
LONGEST_ID, LONGEST_STATEMENT = 128, 300

Value = str | float | None


@dataclass(frozen=True)
class HeaderFacts:
    """The facts in a header. What it doesn't state is None, or left out.

    Attributes:
        patient_id: As the file has it.
        age: In years, at the time of recording.
        sex: "female" or "male".
        labels: Diagnostic codes, or the machine's statements, which may hold free text.
        measurements: The machine's own, by their names in `MACHINE_MEASUREMENTS`.
    """

    patient_id: str | None = None
    age: float | None = None
    sex: str | None = None
    labels: tuple[str, ...] = ()
    measurements: Mapping[str, float] = field(default_factory=dict)


def header_facts(
    *,
    patient_id: str | None = None,
    age: float | None = None,
    sex: str | None = None,
    statements: Iterable[str] = (),
    names: Iterable[str] = (),
    **measurements: Value,
) -> HeaderFacts:
    """Return the facts, without placeholders and impossible values.

    Args:
        patient_id: As the file has it.
        age: In years.
        sex: "M", "Female" and the like.
        statements: Codes or lines of text.
        names: Of the patient and the clinicians. A statement that holds one is left out.
        measurements: By their names without `machine_`: `qt_ms="402"`.
    """
    patient_id = (patient_id or "").strip()[:LONGEST_ID]
    personal = {word.casefold() for name in names for word in WORD.findall(name)}
    lines = (" ".join(text.split())[:LONGEST_STATEMENT] for text in statements)
    unsigned = (SIGNATURE.sub("", line).strip(" ,;") for line in lines)
    labels = (
        line
        for line in unsigned
        if re.search(r"\w", line) and personal.isdisjoint(WORD.findall(line.casefold()))
    )
    measured = {}
    for name, value in measurements.items():
        lowest, highest = MACHINE_MEASUREMENTS[f"machine_{name}"]
        if (number := _number(value)) is not None and lowest <= number <= highest:
            measured[f"machine_{name}"] = number
    return HeaderFacts(
        None if NO_ID.fullmatch(patient_id) else patient_id,
        age if age is not None and 0 <= age <= OLDEST_YEARS else None,
        SEXES.get((sex or "").strip().casefold()),
        tuple(dict.fromkeys(labels)),
        measured,
    )


def stated_age(value: Value, unit: str | None = None) -> float | None:
    """Return an age in years. Without a unit it is in years already."""
    number, years = _number(value), YEARS_BY_UNIT.get((unit or "y")[0].casefold())
    return None if number is None or years is None else round(number * years, 2)


def age_at(moment: datetime.datetime | None, born: datetime.datetime | None) -> float | None:
    """Return the age in whole years: with a fraction, it would give the date of birth away."""
    if moment is None or born is None:
        return None
    return float(moment.year - born.year - ((moment.month, moment.day) < (born.month, born.day)))


def _number(value: Value) -> float | None:
    try:
        return None if value is None else float(value)
    except ValueError:
        return None
