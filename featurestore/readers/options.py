"""How recordings are read. The fields have the names of the public options."""

from collections.abc import Sequence
from dataclasses import dataclass

from featurestore.errors import UsageError
from featurestore.readers.leads import in_standard_order, standard_name
from featurestore.readers.limits import HIGHEST_RATE_HZ, LOWEST_RATE_HZ, RATE_RANGE
from featurestore.readers.units import millivolts_per

ALL_LEADS = "all"
INTERVAL_UNITS = ("ms", "s")


@dataclass(frozen=True)
class ReadOptions:
    """What to read of each recording, and what to assume where its files state nothing.

    Attributes:
        lead: A channel's name or number. Without it, the best ECG channel.
        fs: The sampling rate, in Hz, of files that state none.
        unit: The voltage of files that state none; or "ms" or "s", which makes a bare list of
            numbers one of RR intervals.
        beats: How the name ends of the file beside each recording that holds its beats.
        leads: The leads to read together: "all", or names, in a list or between commas. They are
            kept as "all" or as a tuple, in one spelling and order.
    """

    lead: str | None = None
    fs: float | None = None
    unit: str | None = None
    beats: str | None = None
    leads: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.fs is not None and not LOWEST_RATE_HZ <= self.fs <= HIGHEST_RATE_HZ:
            raise UsageError(f"--fs {self.fs:g} is no ECG's rate; give one from {RATE_RANGE}.")
        if self.unit not in (None, *INTERVAL_UNITS) and millivolts_per(self.unit) is None:
            raise UsageError(
                f"--unit {self.unit!r} is no voltage; give V, mV, uV or nV, "
                "or for lists of RR intervals ms or s."
            )
        if self.beats is not None:
            object.__setattr__(self, "beats", _beats_suffix(self.beats))
        if self.leads is not None:
            object.__setattr__(self, "leads", _lead_names(self.leads))

    @property
    def beats_endings(self) -> tuple[str, ...]:
        """What may follow a recording's name in that of its file of beats, in lower case."""
        if self.beats is None:
            return ()
        suffix = self.beats.lower()
        if suffix.startswith(("_", "-")):
            return (suffix,)
        return (f".{suffix}", f"_{suffix}") if "." in suffix else (f".{suffix}",)


def _beats_suffix(given: str) -> str:
    suffix = given.strip().lstrip("*.")
    if not suffix or "/" in suffix or "\\" in suffix or suffix.lower() in ("hea", "dat", "mat"):
        raise UsageError(
            f"--beats {given!r} isn't how the names of files of beats end; "
            "give the like of atr for 100.atr, or beats.csv for 100.beats.csv."
        )
    return suffix


def _lead_names(given: str | Sequence[str]) -> str | tuple[str, ...]:
    parts = [given] if isinstance(given, str) else given
    names = [name.strip() for part in parts for name in str(part).split(",") if name.strip()]
    asks_for_all = [name.lower() == ALL_LEADS for name in names]
    if asks_for_all == [True]:
        return ALL_LEADS
    if not names or any(asks_for_all):
        raise UsageError(f"--leads {given!r} is neither all nor names; give the like of I,II,V1.")
    return tuple(in_standard_order(sorted({standard_name(name) or name for name in names})))
