"""Units of voltage, time and rate, as files and people spell them."""

import functools
import math
import re
import unicodedata

MILLIVOLTS_BY_PREFIX = {
    "": 1e3,
    "m": 1.0,
    "milli": 1.0,
    "mili": 1.0,
    "u": 1e-3,
    "μ": 1e-3,
    "mc": 1e-3,
    "micro": 1e-3,
    "mikro": 1e-3,
    # What the micro sign turns into when its bytes are read in the wrong code page.
    "âμ": 1e-3,
    "î1\u20444": 1e-3,
    "æ": 1e-3,
    "?": 1e-3,
    "\ufffd": 1e-3,
    "n": 1e-6,
    "nano": 1e-6,
}
MILLIVOLTS_BY_NAME = {"в": 1e3, "мв": 1.0, "мкв": 1e-3, "毫伏": 1.0, "微伏": 1e-3}
VOLTAGE = re.compile(r"(.*?)[ -]?v(?:olts?|oltios?)?")
# Units that say nothing of the quantity: an ECG in raw counts has them.
ARBITRARY = re.compile(
    r"|-+|n\.?u\.?|a\.?u\.?|adus?|adc.*|lsb|counts?|raw|bits?|(?:no[ _]?)?units?|n/?a|none"
)
SAME_RATE_TOLERANCE = 0.01
SECONDS_BY_UNIT = (
    (re.compile(r"s|se[ck]s?|se[ck][ou]nde?[ns]?|segundos?|сек|с|秒"), 1.0),  # noqa: RUF001
    (re.compile(r"ms|mse[ck]s?|millis|milli ?se[ck]\w*|мс|毫秒"), 1e-3),
    (re.compile(r"[uμ]s|[uμ]secs?|micros|mi[ck]ro ?se[ck]\w*"), 1e-6),
    (re.compile(r"ns|nsecs?|nanos|nano ?se[ck]\w*"), 1e-9),
    (re.compile(r"mins?|minute[ns]?"), 60.0),
    (re.compile(r"h|hrs|hours?"), 3600.0),
)


@functools.lru_cache(maxsize=256)
def seconds_per(unit: str) -> float | None:
    """Return the seconds in one `unit`, or None where it is no unit of time."""
    spelled = unicodedata.normalize("NFKC", unit).strip().casefold()
    return next((seconds for name, seconds in SECONDS_BY_UNIT if name.fullmatch(spelled)), None)


@functools.lru_cache(maxsize=256)
def millivolts_per(unit: str) -> float | None:
    """Return the millivolts in one `unit`, or None where it is no voltage."""
    spelled = unicodedata.normalize("NFKC", unit).strip().casefold()
    if found := VOLTAGE.fullmatch(spelled):
        return MILLIVOLTS_BY_PREFIX.get(found[1])
    return MILLIVOLTS_BY_NAME.get(spelled)


def is_same_rate(one_hz: float, other_hz: float) -> bool:
    """Return whether two rates differ no more than a measured one does from the nominal."""
    return math.isclose(one_hz, other_hz, rel_tol=SAME_RATE_TOLERANCE)


def may_be_voltage(unit: str | None) -> bool:
    """Return whether a signal in this unit can be an ECG: one in mmHg can't."""
    if unit is None or millivolts_per(unit) is not None:
        return True
    return ARBITRARY.fullmatch(unit.strip().casefold()) is not None
