"""A user's array, of one lead or of several, as a recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from featurestore._jit.arrays import Floats
from featurestore.api.signal import checked_rate, checked_signal
from featurestore.errors import UsageError, counted
from featurestore.features.framework.recording import InMemory
from featurestore.readers.channels import Channel, Samples
from featurestore.readers.options import ReadOptions
from featurestore.readers.selection import Selection
from featurestore.signal.multilead.leads import LIMB_LEADS, Leads


def as_recording(
    signal: ArrayLike,
    fs: float,
    leads: str | Sequence[str] | None = None,
    lead: str | None = None,
) -> InMemory:
    """Return one lead or, if `leads` names its columns, an array of samples × leads.

    The measured `lead` is chosen, and missing limb leads are derived, as they are for a file.
    """
    fs_hz = checked_rate(fs)
    if leads is None:
        if lead is not None:
            raise UsageError(f"lead={lead!r} picks one of several; name them all with leads=[...].")
        return InMemory(checked_signal(signal), fs_hz)
    names = [str(name).strip() for name in (leads.split(",") if isinstance(leads, str) else leads)]
    columns: NDArray[Any] = np.ma.atleast_2d(np.ma.asanyarray(signal).T)
    if columns.ndim != 2 or len(columns) != len(names):
        raise UsageError(
            f"leads names {counted(len(names), 'lead')}, but the signal's shape is "
            f"{np.shape(signal)}; pass samples × leads, with a name for each column."
        )
    channels = [_channel(*each, fs_hz) for each in zip(names, columns, strict=True)]
    selection = Selection(
        channels, ReadOptions(lead=lead, leads=[*names, *LIMB_LEADS]), "The signal"
    )
    together, length = selection.leads(fs_hz, None), columns.shape[1]
    return InMemory(
        selection.samples().read(0, length),
        fs_hz,
        leads=Leads(together.names, together.read(0, length)),
        main_lead=together.main,
    )


def _channel(name: str, column: ArrayLike, fs_hz: float) -> Channel:
    values: Floats = checked_signal(column)
    return Channel(name, "mV", fs_hz, lambda: Samples(len(values), lambda a, b: values[a:b]))
