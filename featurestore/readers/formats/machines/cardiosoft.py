"""GE CardioSoft XML, as UK Biobank has it: a strip at rest, or an exercise test's whole ECG."""

import datetime
import functools
import re

from featurestore.readers.channels import Channel, Contents, Samples, Signal, scaled
from featurestore.readers.formats.machines import xml
from featurestore.readers.formats.machines.strips import (
    lead_name,
    malformed,
    moment_of,
    no_rhythm_strip,
    number_in,
    truncated,
)
from featurestore.readers.formats.machines.xml import Element, attribute_at, every, first, text_at
from featurestore.readers.header import HeaderFacts, age_at, header_facts, stated_age
from featurestore.readers.sources.content import RecordFiles

NAMES = re.compile(r"^(?:Family|Given)Name$")
TIME_FIELDS = ("Year", "Month", "Day", "Hour", "Minute", "Second")
INVALID = -(2**15)
SEVERAL_STRIPS = "It holds several strips, and only the first is read."


def read(files: RecordFiles) -> Contents:
    """Return the leads of the resting strip, else those of the full disclosure."""
    root, path = xml.parse_xml(files.main()), files.path
    notes: tuple[str, ...] = ()
    resting = every(root, "StripData/WaveformData")
    if not resting and every(root, "FullDisclosure/FullDisclosureData"):
        strip = first(root, "FullDisclosure")
        names = [name for name in text_at(strip, "LeadOrder").split(",") if name.strip()]
        frames = functools.cache(functools.partial(_frames, strip, len(names), path))
        readers = [functools.partial(lambda i: frames()[:, i], i) for i in range(len(names))]
    else:
        strip = first(root, "StripData")
        leads = resting or every(first(strip, "Strip"), "WaveformData")
        notes = (SEVERAL_STRIPS,) * (len(every(strip, "Strip")) > 1)
        names = [lead.get("lead", "") for lead in leads]
        readers = [functools.partial(_counts, strip, lead, path) for lead in leads]
    if not names:
        raise no_rhythm_strip(path)

    gain = number_in(text_at(strip, "Resolution"))
    unit = attribute_at(strip, "Resolution", "units").removesuffix("perLsb")[:16] or "uV"
    fs_hz = number_in(text_at(strip, "SampleRate"))

    def open_lead(index: int) -> Samples:
        return scaled(readers[index](), gain or 1.0, invalid=INVALID)

    channels = [
        Channel(
            lead_name(name, index + 1),
            unit if gain else None,
            fs_hz,
            functools.partial(open_lead, index),
        )
        for index, name in enumerate(names)
    ]
    start = _moment(first(root, "ObservationDateTime"))
    header = functools.partial(_facts, root, start)
    return Contents("GE CardioSoft XML", channels, "the file", None, start, notes, header=header)


def _counts(strip: Element | None, lead: Element, path: str) -> Signal:
    counts = xml.from_digits(lead.text, path)
    claimed = int(number_in(text_at(strip, "ChannelSampleCountTotal")) or 0)
    if len(counts) < claimed:
        raise truncated(path, len(counts), claimed)
    return counts


def _frames(strip: Element | None, n_leads: int, path: str) -> Signal:
    """Return the full disclosure, in which the leads take turns sample by sample."""
    data = every(strip, "FullDisclosureData")[0]
    # The count of the samples is an element among them.
    counts = xml.from_digits(" ".join([data.text or "", *(part.tail or "" for part in data)]), path)
    if len(counts) % n_leads:
        raise malformed(path, "has more samples of some leads than of others")
    return counts.reshape(-1, n_leads)


def _moment(element: Element | None) -> datetime.datetime | None:
    return moment_of(*(number_in(text_at(element, field)) for field in TIME_FIELDS))


def _facts(root: Element, start: datetime.datetime | None) -> HeaderFacts:
    patient, measured = first(root, "PatientInfo"), first(root, "RestingECGMeasurements")
    age = stated_age(text_at(patient, "Age"), attribute_at(patient, "Age", "units"))
    lines = every(root, "Interpretation/Diagnosis/DiagnosisText")
    return header_facts(
        patient_id=text_at(patient, "PID"),
        age=age_at(start, _moment(first(patient, "BirthDateTime"))) if age is None else age,
        sex=text_at(patient, "Gender"),
        statements=[line.text or "" for line in lines],
        names=xml.texts_within(root, NAMES),
        heart_rate_bpm=text_at(measured, "VentricularRate"),
        pr_ms=text_at(measured, "PQInterval"),
        qrs_ms=text_at(measured, "QRSDuration"),
        qt_ms=text_at(measured, "QTInterval"),
        qtc_ms=text_at(measured, "QTCInterval"),
        p_axis_deg=text_at(measured, "PAxis"),
        qrs_axis_deg=text_at(measured, "RAxis"),
        t_axis_deg=text_at(measured, "TAxis"),
    )
