"""How the counts of PLUX's devices, BITalino and biosignalsplux, become channels."""

import functools
from collections.abc import Callable, Sequence

from featurestore.readers.channels import Channel, Samples, scaled, with_lost_frames

# From PLUX's transfer function, (count / 2^bits - 1/2) * supply / gain: the span in millivolts.
BITALINO_SPAN_MV = 3300 / 1100
BIOSIGNALSPLUX_SPAN_MV = 3000 / 1019
# BITalino numbers its frames in four bits.
BITALINO_FRAMES = 16
MOST_BITS = 32

Opener = Callable[[], Samples]


def device_channels(
    device: str,
    fs_hz: float | None,
    sensors: Sequence[tuple[str, int, Opener]],
    counter: Opener | None,
    is_converted: bool = False,
) -> list[Channel]:
    """Return a device's analogue channels; those with an ECG sensor are in millivolts.

    Args:
        device: Its kind, as OpenSignals names it.
        fs_hz: The sampling rate.
        sensors: Each channel's sensor, the bits of its converter, and its values.
        counter: The numbers of the frames.
        is_converted: Whether the values are in their units already.
    """
    is_bitalino = "bitalino" in device.lower()
    span_mv = BITALINO_SPAN_MV if is_bitalino else BIOSIGNALSPLUX_SPAN_MV

    def open_channel(values: Opener, bits: int | None) -> Samples:
        samples = values()
        if bits:
            counts = samples.whole()
            samples = scaled(counts, span_mv / 2**bits, -span_mv / 2)._replace(notes=samples.notes)
        if counter is None:
            return samples
        frames = counter().first(samples.length)
        return with_lost_frames(samples, frames, BITALINO_FRAMES if is_bitalino else None)

    names = [sensor for sensor, _, _ in sensors]
    channels = []
    for number, (sensor, bits, values) in enumerate(sensors, 1):
        is_ecg = sensor.upper().startswith("ECG")
        is_scaled = is_ecg and not is_converted and 0 < bits <= MOST_BITS
        channels.append(
            Channel(
                sensor if names.count(sensor) == 1 else f"{sensor} {number}",
                "mV" if is_scaled or (is_ecg and is_converted) else None,
                fs_hz,
                functools.partial(open_channel, values, bits if is_scaled else None),
            )
        )
    return channels
