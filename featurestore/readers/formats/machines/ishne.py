"""ISHNE's Holter format (Badilini 1998), read a range at a time: a header, then 16-bit frames."""

import functools
import struct

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, Signal, scaled
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.machines.strips import malformed, moment_of, truncated
from featurestore.readers.header import HeaderFacts, age_at, header_facts
from featurestore.readers.leads import TWELVE_LEADS
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.tabular.text import decode

HEADER_BYTES = 522
MOST_LEADS = 12
# Where each field is. Dates are a day, a month and a year.
N_SAMPLES, FIRST_BYTE, PATIENT_ID, SEX, BIRTH, DATE, TIME = 14, 22, 108, 128, 132, 138, 150
N_LEADS, LEAD_CODES, STEPS_NV, RATE = 156, 158, 206, 272
ID_BYTES = 20
LEAD_BY_CODE = dict(enumerate(("Lead X", "Lead Y", "Lead Z", *TWELVE_LEADS, "ES", "AS", "AI"), 2))
LEAD_FAULT = -(2**15)


def read(files: RecordFiles) -> Contents:
    """Return the leads. Samples that are marked as a lead fault are invalid."""
    content = files.main()
    header = content.read(0, HEADER_BYTES)
    if len(header) < HEADER_BYTES:
        raise RecordingError(
            f"{content.path} ends within its header; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )

    def words(position: int, count: int = 1) -> tuple[int, ...]:
        return struct.unpack_from(f"<{count}h", header, position)

    (n_leads,), (rate_hz,) = words(N_LEADS), words(RATE)
    (claimed,) = struct.unpack_from("<i", header, N_SAMPLES)
    (first_byte,) = struct.unpack_from("<i", header, FIRST_BYTE)
    if not 0 < n_leads <= MOST_LEADS or first_byte < HEADER_BYTES:
        raise malformed(content.path, "has an impossible count of leads, or place of its samples")
    frame_bytes = 2 * n_leads
    held = max(content.size - first_byte, 0) // frame_bytes
    # Some writers count the samples of all leads together, and some count none.
    n_samples = held if claimed <= 0 or claimed == held * n_leads else claimed
    if held < n_samples:
        raise truncated(content.path, held, claimed)

    def read_lead(index: int, step_nv: int, start: int, stop: int) -> Signal:
        data = content.read(first_byte + start * frame_bytes, first_byte + stop * frame_bytes)
        counts = np.frombuffer(data, "<i2")[index::n_leads]
        return scaled(counts, max(step_nv, 1), invalid=LEAD_FAULT).whole()

    leads = zip(words(LEAD_CODES, n_leads), words(STEPS_NV, n_leads), strict=True)
    channels = [
        Channel(
            LEAD_BY_CODE.get(code, f"ECG {index + 1}"),
            "nV" if step_nv > 0 else None,
            float(rate_hz) if rate_hz > 0 else None,
            functools.partial(Samples, n_samples, functools.partial(read_lead, index, step_nv)),
        )
        for index, (code, step_nv) in enumerate(leads)
    ]
    start = moment_of(*reversed(words(DATE, 3)), *words(TIME, 3))

    def facts() -> HeaderFacts:
        return header_facts(
            patient_id=decode(header[PATIENT_ID:][:ID_BYTES].partition(b"\0")[0], "utf-8"),
            age=age_at(start, moment_of(*reversed(words(BIRTH, 3)))),
            sex={1: "male", 2: "female"}.get(words(SEX)[0]),
        )

    return Contents("ISHNE", channels, "the header", recorded_at=start, header=facts)
