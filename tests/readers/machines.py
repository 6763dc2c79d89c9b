"""Writers of the machines' formats, by their specifications. Each plants a patient's name.

They take leads in millivolts, by name, and return the file.
"""

import base64
import binascii
import struct
import warnings
import zlib

import numpy as np

FS_HZ = 250
NAME, CLINICIAN, BIRTH_YEAR, PATIENT_ID = "Quirinus", "Wendelgard", "1931", "P-0042"
STATEMENT = "Sinus rhythm"
SCP_CODES = {"I": 1, "II": 2, **{f"V{n}": n + 2 for n in range(1, 7)}, "III": 61, "aVR": 62}
SCP_CODES |= {"aVL": 63, "aVF": 64}
TWELVE = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")


def counts(signal, step_uv=2):
    return np.rint(np.asarray(signal) * 1000 / step_uv).astype("<i2")


def _saved(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def muse(path, leads, fs_hz=FS_HZ, statements=(STATEMENT,)):
    def waveform(kind, leads):
        return (
            f"<Waveform><WaveformType>{kind}</WaveformType><SampleBase>{fs_hz}</SampleBase>"
            "<SampleExponent>0</SampleExponent>\n"
            + "".join(
                f"<LeadData><LeadSampleCountTotal>{len(data) // 2}</LeadSampleCountTotal>\n"
                "<LeadAmplitudeUnitsPerBit>2</LeadAmplitudeUnitsPerBit>\n"
                f"<LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadID>{name}</LeadID>\n"
                f"<LeadDataCRC32>{zlib.crc32(data)}</LeadDataCRC32>\n"
                f"<WaveFormData>\n{base64.encodebytes(data).decode()}</WaveFormData></LeadData>\n"
                for name, data in ((n, counts(s).tobytes()) for n, s in leads.items())
            )
            + "</Waveform>\n"
        )

    lines = (*statements, f"Confirmed by {CLINICIAN} (12) on 3/26/2024")
    diagnosis = "".join(
        f"<DiagnosisStatement><StmtFlag>ENDSLINE</StmtFlag><StmtText>{line}</StmtText>"
        "</DiagnosisStatement>\n"
        for line in lines
    )
    return _saved(
        path,
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<!DOCTYPE RestingECG SYSTEM "restecg.dtd">\n'
        f"<RestingECG><PatientDemographics><PatientID>{PATIENT_ID}</PatientID>\n"
        f"<DateofBirth>02-03-{BIRTH_YEAR}</DateofBirth><Gender>FEMALE</Gender>\n"
        f"<PatientLastName>{NAME}</PatientLastName></PatientDemographics>\n"
        "<TestDemographics><AcquisitionTime>08:15:00</AcquisitionTime>\n"
        "<AcquisitionDate>03-25-2024</AcquisitionDate>\n"
        f"<OverreaderLastName>{CLINICIAN}</OverreaderLastName></TestDemographics>\n"
        "<RestingECGMeasurements><QTInterval>402</QTInterval><PRInterval>0</PRInterval>"
        f"</RestingECGMeasurements><Diagnosis>{diagnosis}</Diagnosis>\n"
        + waveform("Median", {name: signal[:300] for name, signal in leads.items()})
        + waveform("Rhythm", leads)
        + "</RestingECG>\n",
    )


def cardiosoft(path, leads, is_exercise=False):
    settings = (
        f'<SampleRate units="Hz">{FS_HZ}</SampleRate><Resolution units="uVperLsb">2</Resolution>'
    )
    if is_exercise:
        frames = np.column_stack([counts(signal) for signal in leads.values()])
        strip = (
            f"<FullDisclosure>{settings}<LeadOrder>{','.join(leads)}</LeadOrder>"
            f"<FullDisclosureData><SampleCountTotal>{frames.size}</SampleCountTotal>"
            f"{','.join(map(str, frames.ravel()))},</FullDisclosureData></FullDisclosure>"
        )
    else:
        rows = (
            f'<WaveformData lead="{name}">\n\t{",".join(map(str, counts(signal)))}</WaveformData>\n'
            for name, signal in leads.items()
        )
        strip = f"<StripData>{settings}{''.join(rows)}</StripData>"
    return _saved(
        path,
        '<?xml version="1.0" encoding="ISO8859-1" ?>\n<CardiologyXML><ObservationDateTime>'
        "<Hour>8</Hour><Minute>15</Minute><Second>0</Second><Day>25</Day><Month>3</Month>"
        f"<Year>2024</Year></ObservationDateTime>\n<PatientInfo><PID>{PATIENT_ID}</PID>"
        f"<Name><FamilyName>{NAME}</FamilyName></Name><Gender>FEMALE</Gender><BirthDateTime>"
        f"<Day>3</Day><Month>2</Month><Year>{BIRTH_YEAR}</Year></BirthDateTime></PatientInfo>\n"
        f"<Interpretation><Diagnosis><DiagnosisText>{STATEMENT}</DiagnosisText>"
        f"<DiagnosisText>Mrs {NAME} felt dizzy</DiagnosisText></Diagnosis></Interpretation>\n"
        '<RestingECGMeasurements><QTInterval units="ms">402</QTInterval><MedianSamples>'
        '<WaveformData lead="II">1,2,3</WaveformData></MedianSamples></RestingECGMeasurements>\n'
        f"{strip}</CardiologyXML>\n",
    )


def _lzw(data):
    strings, codes, string = {bytes([byte]): byte for byte in range(256)}, [], b""
    for byte in (data[i : i + 1] for i in range(len(data))):
        if string + byte in strings:
            string += byte
            continue
        codes.append(strings[string])
        if len(strings) < 1023:
            strings[string + byte] = len(strings)
        string = byte
    return _packed_bits("".join(f"{code:010b}" for code in [*codes, strings[string], 1023]))


def _packed_bits(bits):
    return np.packbits(np.frombuffer(bits.encode(), np.uint8) - ord("0")).tobytes()


def _xli(samples):
    bends = -np.diff(samples, 2)
    words = np.concatenate([samples[:2], bends[1:] + 64, [64]]).astype(">i2").view(np.uint8)
    packed = _lzw(words[0::2].tobytes() + words[1::2].tobytes())
    return struct.pack("<IHh", len(packed), 1, bends[0]) + packed


def philips(path, leads, version="1.04", is_compressed=True):
    """Ten seconds get the eleventh, with its calibration pulse."""
    rows = [counts(signal).astype(int) for signal in leads.values()]
    if len(rows[0]) == 10 * FS_HZ:
        rows = [np.concatenate([row, np.repeat([0, 500, 500, 0, 0], FS_HZ // 5)]) for row in rows]
    duration_ms = len(rows[0]) * 1000 // FS_HZ
    if is_compressed and tuple(leads)[:6] == TWELVE[:6]:
        i, ii, iii, avr, avl, avf = rows[:6]
        rows[2:6] = (
            ii - i - iii,
            -((i + ii) // 2) - avr,
            (i - iii) // 2 - avl,
            (ii + iii) // 2 - avf,
        )
    data = b"".join(_xli(row) if is_compressed else row.astype("<i2").tobytes() for row in rows)
    method = "XLI" if is_compressed else "Uncompressed"
    attributes, resolution = f'compressmethod="{method}"', "signalresolution"
    if version != "1.03":
        resolution = "resolution"
        attributes = (
            f'compression="{method}" numberofleads="{len(rows)}" leadlabels="{" ".join(leads)}"'
        )
    return _saved(
        path,
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<restingecgdata xmlns="http://www3.medical.philips.com"><documentinfo><documenttype>'
        f"SierraECG</documenttype><documentversion>{version}</documentversion></documentinfo>\n"
        '<dataacquisition date="2024-03-25" time="08:15:00"><signalcharacteristics>'
        f"<samplingrate>{FS_HZ}</samplingrate><{resolution}>2</{resolution}>"
        "<acquisitiontype>STD-12</acquisitiontype>"
        f"<numberchannelsallocated>{len(rows)}</numberchannelsallocated>"
        f"<numberchannelsvalid>{len(rows)}</numberchannelsvalid>"
        "</signalcharacteristics></dataacquisition>\n<patient><generalpatientdata>"
        f"<patientid>{PATIENT_ID}</patientid><name><lastname>{NAME}</lastname></name><age>"
        f"<dateofbirth>{BIRTH_YEAR}-02-03</dateofbirth></age><sex>Female</sex>"
        "</generalpatientdata></patient>\n<interpretations><interpretation><globalmeasurements>"
        f"<qtint>402</qtint></globalmeasurements><mdsignatureline>{CLINICIAN}</mdsignatureline>"
        f"<statement><leftstatement>{STATEMENT}</leftstatement></statement></interpretation>"
        f'</interpretations>\n<waveforms><parsedwaveforms dataencoding="Base64" {attributes} '
        f'durationperchannel="{duration_ms}">{base64.encodebytes(data).decode()}</parsedwaveforms>'
        "</waveforms></restingecgdata>\n",
    )


def aecg(path, leads):
    def sequences(leads):
        return (
            '<component><sequenceSet><component><sequence><code code="TIME_ABSOLUTE"/><value>'
            f'<head value="20240325091500.000+0100"/><increment value="{1000 / FS_HZ}" unit="ms"/>'
            "</value></sequence></component>\n"
            + "".join(
                f'<component><sequence><code code="MDC_ECG_LEAD_{name.upper()}"/><value>'
                '<origin value="-0.2" unit="mV"/><scale value="2" unit="uV"/>'
                f"<digits>{' '.join(map(str, counts(signal) + 100))}</digits></value></sequence>"
                "</component>\n"
                for name, signal in leads.items()
            )
            + "</sequenceSet></component>"
        )

    def annotation(code, value):
        return f'<component><annotation><code code="{code}"/>{value}</annotation></component>\n'

    statement = annotation("MDC_ECG_INTERPRETATION_STATEMENT", f"<value>{STATEMENT}</value>")
    of_one_beat = annotation("MDC_ECG_TIME_PD_QT", '<value value="390" unit="ms"/>')
    return _saved(
        path,
        '<AnnotatedECG xmlns="urn:hl7-org:v3"><componentOf><subject><trialSubject>'
        f'<id extension="{PATIENT_ID}"/><subjectDemographicPerson><name>{NAME}</name>'
        f'<administrativeGenderCode code="F"/><birthTime value="{BIRTH_YEAR}0203"/>'
        "</subjectDemographicPerson></trialSubject></subject></componentOf>\n"
        f'<component><series><code code="RHYTHM"/>{sequences(leads)}<subjectOf><annotationSet>'
        + annotation("MDC_ECG_BEAT", of_one_beat)
        + annotation("MDC_ECG_TIME_PD_QT", '<value value="0.402" unit="s"/>')
        + annotation("MDC_ECG_INTERPRETATION", statement)
        + "</annotationSet></subjectOf>"
        + '<derivation><derivedSeries><code code="REPRESENTATIVE_BEAT"/>'
        + sequences({name: signal[:300] for name, signal in leads.items()})
        + "</derivedSeries></derivation></series></component></AnnotatedECG>\n",
    )


def dicom(path, leads, sop_class="9.1.1", syntax="1.2.840.10008.1.2.1", scheme="5.6.3-9-"):
    from pydicom import Dataset, dcmwrite
    from pydicom.dataset import FileMetaDataset

    def item(**elements):
        dataset = Dataset()
        dataset.update(elements)
        return dataset

    def group(leads, originality):
        definitions = [
            item(
                ChannelSourceSequence=[
                    item(CodeValue=f"{scheme}{SCP_CODES[name]}" if name in SCP_CODES else "G-1")
                ],
                ChannelSensitivity="4",
                ChannelSensitivityCorrectionFactor="0.5",
                ChannelSensitivityUnitsSequence=[
                    item(CodeValue="uV" if name in SCP_CODES else "mm[Hg]")
                ],
                ChannelBaseline="-200",
            )
            for name in leads
        ]
        frames = np.column_stack([counts(signal) + 100 for signal in leads.values()])
        return item(
            WaveformOriginality=originality,
            NumberOfWaveformChannels=len(leads),
            NumberOfWaveformSamples=len(frames),
            SamplingFrequency=FS_HZ,
            ChannelDefinitionSequence=definitions,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="SS",
            WaveformData=frames.astype(">i2" if syntax.endswith("1.2.2") else "<i2").tobytes(),
        )

    medians = {name: signal[:300] for name, signal in leads.items()}
    dataset = item(
        SOPClassUID=f"1.2.840.10008.5.1.4.1.1.{sop_class}",
        SOPInstanceUID="1.2.3",
        AcquisitionDateTime="20240325081500",
        PatientName=f"{NAME}^Q",
        PatientID=PATIENT_ID,
        PatientBirthDate=f"{BIRTH_YEAR}0203",
        PatientSex="F",
        ReferringPhysicianName=CLINICIAN,
        WaveformAnnotationSequence=[
            item(UnformattedTextValue=STATEMENT),
            item(UnformattedTextValue=f"Seen with Dr {CLINICIAN}"),
            item(ConceptNameCodeSequence=[item(CodeMeaning="QT Interval")], NumericValue="402"),
        ],
        WaveformSequence=[group(medians, "DERIVED"), group(leads, "ORIGINAL")],
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore"):
        dcmwrite(path, dataset, enforce_file_format=True)
    return path


def _scp_code(value):
    if value == 0:
        return "0"
    if abs(value) <= 8:
        return "1" * abs(value) + "0" + str(int(value < 0))
    is_byte = -128 <= value < 128
    return f"1111111110{value & 255:08b}" if is_byte else f"1111111111{value & 65535:016b}"


# Two tables. In the first 0 is 0, 10 switches, and 11 precedes a word. In the second, 1 does.
_OWN_TABLES = struct.pack("<HH", 2, 3) + b"".join(
    [
        struct.pack("<BBBhI", 1, 1, 1, 0, 0b0),
        struct.pack("<BBBhI", 2, 2, 0, 2, 0b01),
        struct.pack("<BBBhI", 2, 18, 1, 0, 0b11),
        struct.pack("<HBBBhI", 1, 1, 17, 1, 0, 0b1),
    ]
)


def _scp_waveforms(rows, period_us, order, huffman, is_bimodal=False):
    leads = []
    for row in rows:
        values = np.concatenate([row[:order], np.diff(row, order)]).astype("<i2")
        if huffman == "own":
            early = "".join(f"11{v & 65535:016b}" if v else "0" for v in values[:99].tolist())
            late = "".join(f"1{v & 65535:016b}" for v in values[99:].tolist())
            leads.append(_packed_bits(early + "10" + late))
        else:
            bits = "".join(map(_scp_code, values.tolist()))
            leads.append(_packed_bits(bits) if huffman else values.tobytes())
    layout = f"<HHBB{len(leads)}H"
    return struct.pack(layout, 2000, period_us, order, is_bimodal, *map(len, leads)) + b"".join(
        leads
    )


def scp(path, leads, order=2, huffman="default", peaks=(), factor=1):
    """With `peaks`, a reference beat is taken from each; `factor` thins out what lies between."""

    def with_checksum(data):
        return struct.pack("<H", binascii.crc_hqx(data, 0xFFFF)) + data

    def section(number, body):
        body += bytes(len(body) % 2)
        header = struct.pack(
            "<HIBB6s", number, len(body) + 16, 20, 20, b"" if number else b"SCPECG"
        )
        return with_checksum(header + body)

    rows, period_us = np.array([counts(s) for s in leads.values()], int), 10**6 // FS_HZ
    tags = {0: NAME.encode() + b"\0", 2: PATIENT_ID.encode() + b"\0", 8: b"\x02", 26: b"\x08\x0f\0"}
    tags |= {5: struct.pack("<HBB", int(BIRTH_YEAR), 2, 3), 25: struct.pack("<HBB", 2024, 3, 25)}
    definitions = (struct.pack("<IIB", 1, rows.shape[1], SCP_CODES[name]) for name in leads)
    bodies = {
        1: b"".join(struct.pack("<BH", t, len(v)) + v for t, v in (tags | {255: b""}).items()),
        3: bytes([len(leads), 4 + bool(len(peaks))]) + b"".join(definitions),
        7: struct.pack(
            "<BBHH5H3h", 1, 0, 29999, 29999, 29999, 29999, 100, 29999, 502, *[29999] * 3
        ),
        8: struct.pack("<8xBBH", 1, 1, len(STATEMENT) + 1) + STATEMENT.encode() + b"\0",
    }
    if huffman:
        bodies[2] = _OWN_TABLES if huffman == "own" else struct.pack("<H", 19999)
    if len(peaks):
        beat = rows[:, peaks[0] - 40 : peaks[0] + 60].copy()
        is_protected, zones, areas = np.zeros(rows.shape[1], bool), b"", b""
        for peak in peaks:
            rows[:, peak - 30 : peak + 50] -= beat[:, 10:90]
            zones += struct.pack("<HIII", 0, peak - 29, peak + 1, peak + 50)
            first, stop = (peak - 32) // 4 * 4, (peak + 56) // 4 * 4
            is_protected[first:stop], areas = True, areas + struct.pack("<II", first + 1, stop)
        bodies[4] = struct.pack("<3H", 100 * period_us // 1000, 41, len(peaks)) + zones + areas
        bodies[5] = _scp_waveforms(beat, period_us, order, huffman)
        blocks = zip(rows.T.reshape(-1, factor, len(rows)), is_protected[::factor], strict=True)
        rows = np.vstack([b if kept else np.rint(b.mean(axis=0)) for b, kept in blocks]).T
    bodies[6] = _scp_waveforms(rows, period_us * factor, order, huffman, factor > 1)

    sections = {number: section(number, body) for number, body in sorted(bodies.items())}
    pointers, place = struct.pack("<HII", 0, 136, 7), 143
    for number in range(1, 12):
        n_bytes = len(sections.get(number, b""))
        pointers += struct.pack("<HII", number, n_bytes, place if n_bytes else 0)
        place += n_bytes
    data = struct.pack("<I", place - 1) + section(0, pointers) + b"".join(sections.values())
    return _saved(path, with_checksum(data))


def ishne(path, leads):
    def twelve(values):
        return struct.pack("<12h", *[*values, *[-9] * 12][:12])

    frames = np.column_stack([counts(signal) for signal in leads.values()])
    block = (
        struct.pack("<4ih40s40s", 6, len(frames), 522, 528, 1, b"Q", NAME.encode())
        + struct.pack("<20s5h", PATIENT_ID.encode(), 2, 0, 3, 2, int(BIRTH_YEAR))
        + struct.pack("<10h", 25, 3, 2024, 26, 3, 2024, 8, 15, 0, len(leads))
        + twelve(TWELVE.index(name) + 5 if name in TWELVE else 1 for name in leads)
        + twelve([1] * len(leads))
        + twelve([2000] * len(leads))
        + struct.pack("<h40sh248x", 0, b"digital", FS_HZ)
        + b"notes\0"
    )
    checksum = struct.pack("<H", binascii.crc_hqx(block, 0xFFFF))
    return _saved(path, b"ISHNE1.0" + checksum + block + frames.tobytes())


def alivecor(path, leads):
    blocks = {b"info": b"2024-03-25T04:15:00-0400".ljust(32, b"\0") + NAME.encode().ljust(232)}
    blocks[b"fmt "] = struct.pack("<BHHBH", 1, FS_HZ, 2000, 2, 0)
    blocks[b"avg2"] = bytes(20)
    for name, signal in leads.items():
        blocks[f"ecg{' 23456789abc'[TWELVE.index(name)]}".encode()] = counts(signal).tobytes()
    covered = (name + struct.pack("<I", len(data)) + data for name, data in blocks.items())
    data = b"".join(block + struct.pack("<I", sum(block)) for block in covered)
    return _saved(path, b"ALIVE\0\0\0" + struct.pack("<I", 5) + data)


def biopac(path, leads):
    """Write revision 38 (AcqKnowledge 3.7), as Biopac's Application Note 156 lays it out."""
    graph = struct.pack("<hiihhhd", 0, 38, 1944, len(leads), 0, 0, 1000 / FS_HZ).ljust(1944, b"\0")
    channels = b"".join(
        struct.pack(
            "<ih40sih2d20si2d", 252, n, name.encode(), 0, 0, 0, 1, b"mV", len(signal), 0.002, -0.2
        ).ljust(252, b"\0")
        for n, (name, signal) in enumerate(leads.items())
    )
    types = struct.pack("<hh", 4, 0) + struct.pack("<hh", 2, 2) * len(leads)
    frames = np.column_stack([counts(signal) + 100 for signal in leads.values()])
    return _saved(path, graph + channels + types + frames.tobytes() + bytes(8) + NAME.encode())


SUFFIX_BY_WRITER = {
    **dict.fromkeys((muse, cardiosoft, philips, aecg), ".xml"),
    dicom: ".dcm",
    scp: ".scp",
    ishne: ".ecg",
    alivecor: ".atc",
    biopac: ".acq",
}
