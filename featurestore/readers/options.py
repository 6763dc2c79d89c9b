"""How recordings are read. The fields have the names of the public options."""

from dataclasses import dataclass

from featurestore.errors import UsageError
from featurestore.readers.limits import HIGHEST_RATE_HZ, LOWEST_RATE_HZ, RATE_RANGE
from featurestore.readers.units import millivolts_per


@dataclass(frozen=True)
class ReadOptions:
    """What to read of each recording, and what to assume where its files state nothing.

    Attributes:
        lead: A channel's name or number. Without it, the best ECG channel.
        fs: The sampling rate, in Hz, of files that state none.
        unit: The unit of files that state none.
    """

    lead: str | None = None
    fs: float | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.fs is not None and not LOWEST_RATE_HZ <= self.fs <= HIGHEST_RATE_HZ:
            raise UsageError(f"--fs {self.fs:g} is no ECG's rate; give one from {RATE_RANGE}.")
        if self.unit is not None and millivolts_per(self.unit) is None:
            raise UsageError(f"--unit {self.unit!r} is no voltage; give V, mV, uV or nV.")

    @property
    def fs_hz(self) -> float | None:
        """The same as `fs`."""
        return self.fs
