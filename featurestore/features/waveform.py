"""`waveform`: the signal as the thesis prepares it for its networks."""

import numpy as np
import pyarrow as pa

from featurestore._jit.arrays import Singles
from featurestore.features.framework.declaration import FLOAT32, Column, FeatureSet, Parameter
from featurestore.features.framework.segment import Segment
from featurestore.features.stats import BAND_PARAMETERS
from featurestore.signal.filters import LOWEST_FS_HZ, resample


def prepare_waveform(
    segment: Segment, *, fs_hz: float, low_hz: float, high_hz: float, order: int
) -> dict[str, Singles | None]:
    """Return the upright signal, filtered, resampled and standardised, with zeros in its gaps."""
    filtered = segment.filtered(low_hz, high_hz, order)
    level = filtered[segment.usable].mean()
    samples = resample((filtered - level) * segment.usable, segment.fs_hz, fs_hz)
    spread = samples.std()
    return {"samples": ((samples - samples.mean()) / spread).astype(np.float32) if spread else None}


WAVEFORM = FeatureSet(
    name="waveform",
    version=2,
    description=(
        "The input of the networks and of DTW, prepared as in [Ivora "
        "2020](references.md#ivora-2020). An inverted signal is turned over first, and gaps are "
        "levelled."
    ),
    function=prepare_waveform,
    columns=(
        Column(
            "samples",
            "The filtered, resampled signal in standard deviations from its mean.",
            pa.list_(FLOAT32),
        ),
    ),
    parameters=(
        Parameter("fs_hz", 100.0, "The rate of the samples.", minimum=LOWEST_FS_HZ, maximum=2000),
        *BAND_PARAMETERS,
    ),
)
