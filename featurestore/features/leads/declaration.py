"""The columns of `leads`, and the sampled median beat."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pyarrow as pa

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FLOAT32, Column, FeatureSet
from featurestore.features.framework.segment import Segment
from featurestore.features.leads.waves import LeadWaves, lead_waves, least_wave_mv
from featurestore.signal.multilead.fiducials import BEAT_HZ, LAST, MS_PER_SAMPLE
from featurestore.signal.multilead.median_beat import MedianBeat

# Dense where the complex is, and sparse on the slow waves to either side.
SAMPLE_TIMES_MS = np.array([*range(-240, 0, 20), *range(0, 160, 10), *range(160, 501, 20)], float)
# A windowed sinc that passes what a recording at 100 Hz still holds.
LOW_PASS_HZ, LOW_PASS_RADIUS = 40.0, 15
_LAGS = np.arange(-LOW_PASS_RADIUS, LOW_PASS_RADIUS + 2, dtype=np.float64)


class Quality(NamedTuple):
    """How far a lead can be believed."""

    quality_ratio: Annotated[
        float,
        "Signal quality: the share of the QRS slopes' energy that repeats from beat to beat. Below "
        "0.35, or if the lead is flat, all else is null.",
    ]
    noise_mv: Annotated[float, "Noise: the beats' standard deviation around the median beat."]


WAVE_COLUMNS, QUALITY_COLUMNS = columns_of(LeadWaves), columns_of(Quality)
N_WAVE_COLUMNS = len(WAVE_COLUMNS)


def measure_leads(segment: Segment) -> dict[str, Any]:
    """Return a row for each lead."""
    if not segment.leads:
        return dict.fromkeys([column.name for column in LEADS.columns], ())
    beat = segment.median_beat
    waves, sampled = _measure(beat)
    quality = Quality(quality_ratio=beat.quality, noise_mv=beat.noise_mv)  # type: ignore[arg-type]
    rows = [row if is_live else None for row, is_live in zip(sampled, beat.is_live, strict=True)]
    by_name = dict(zip(WAVE_COLUMNS.names, waves, strict=True))
    return by_name | quality._asdict() | {"median_beat_mv": rows}


@kernel
def _measure(beat: MedianBeat) -> tuple[Floats, Singles]:
    n_leads = len(beat.samples)
    waves = np.full((N_WAVE_COLUMNS, n_leads), np.nan)
    sampled = np.zeros((n_leads, len(SAMPLE_TIMES_MS)), np.float32)
    if not np.isnan(beat.fiducials.qrs_onset):
        least_mv, taps = least_wave_mv(beat), _low_pass(beat.fiducials.qrs_onset % 1)
        for lead in range(n_leads):
            if beat.is_live[lead]:
                for column, value in enumerate(flatten(lead_waves(beat, lead, least_mv))):
                    waves[column, lead] = value
                _sample(beat.samples[lead], int(beat.fiducials.qrs_onset), taps, sampled[lead])
    return waves, sampled


@kernel
def _low_pass(fraction: float) -> Floats:
    """Return the taps for a point that lies this far past a sample."""
    taps, total = np.empty(len(_LAGS)), 0.0
    for k, lag in enumerate(_LAGS):
        window = np.cos(np.pi / 2 * (lag - fraction) / (LOW_PASS_RADIUS + 1)) ** 2
        taps[k] = window * np.sinc(2 * LOW_PASS_HZ / BEAT_HZ * (lag - fraction))
        total += taps[k]
    return taps / total


@vector_kernel
def _sample(row: Floats, qrs_onset: int, taps: Floats, sampled: Singles) -> None:
    for i, time_ms in enumerate(SAMPLE_TIMES_MS):
        first = qrs_onset + round(time_ms / MS_PER_SAMPLE) - LOW_PASS_RADIUS
        span, total = row[min(max(first, 0), LAST + 1 - len(taps)) :], 0.0
        for k in range(len(taps)):
            total += taps[k] * span[k]
        sampled[i] = total


LEADS = FeatureSet(
    name="leads",
    version=1,
    since="0.2.0",
    description=(
        "The waves of each lead's median beat, in the recorded polarity and above the level just "
        "before the QRS onset. Onsets and offsets are those of `multilead`, unless a column says "
        "otherwise. A Q, R, S or R-prime wave that isn't there has the amplitude and duration 0. "
        "It needs `--leads`, and models see each lead's row as columns."
    ),
    grain="lead",
    function=measure_leads,
    needs_signal=False,
    columns=(
        *WAVE_COLUMNS,
        *QUALITY_COLUMNS,
        Column(
            "median_beat_mv",
            "The median beat below 40 Hz, whatever the sampling rate: every 20 ms from 240 ms "
            "before the QRS onset, every 10 ms from the onset, and every 20 ms from 160 to 500 ms.",
            pa.list_(FLOAT32),
        ),
    ),
)
