"""Simultaneous leads, by name."""

from collections.abc import Iterator, Mapping

import numpy as np

from featurestore._jit.arrays import Floats

LIMB_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF")
CHEST_LEADS = ("V1", "V2", "V3", "V4", "V5", "V6")
# Einthoven's and Goldberger's leads are sums of I and II, and so add nothing to them.
DEPENDENT_LEADS = LIMB_LEADS[2:]


class Leads(Mapping[str, Floats]):
    """Each lead's samples in mV, in its recorded polarity, with NaN for an invalid one.

    `samples` has a row for each of `names`.
    """

    __slots__ = ("names", "samples")

    def __init__(self, names: tuple[str, ...], samples: Floats) -> None:
        self.names, self.samples = names, samples

    def __getitem__(self, name: str) -> Floats:
        if name not in self.names:
            raise KeyError(name)
        return self.samples[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def between(self, start: int, stop: int) -> "Leads":
        """Return the samples from start up to stop."""
        return Leads(self.names, self.samples[:, start:stop]) if self.names else self

    def followed_by(self, later: "Leads") -> "Leads":
        """Return these samples and then those."""
        return Leads(self.names, np.hstack([self.samples, later.samples])) if self.names else self

    def independent_with(self, name: str, lead: Floats) -> tuple[Floats, int]:
        """Return a row for each lead that isn't a sum of others, and last for one more.

        Its row is returned too. It stands there once, even if it is among them under that name.
        """
        dependent = DEPENDENT_LEADS if {"I", "II"} <= set(self.names) else ()
        rows = [self[own] for own in self.names if own != name and own not in dependent]
        return np.array([*rows, lead]), len(rows)


NO_LEADS = Leads((), np.empty((0, 0)))
