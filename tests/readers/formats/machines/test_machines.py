"""The machines' own files. What holds for every reader is in `test_every_format.py`."""

import base64
import dataclasses
import logging
import struct
import zlib

import numpy as np
import pytest

import featurestore
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.machines import xml
from featurestore.readers.header import HeaderFacts
from tests.readers import machines
from tests.readers.forms import read_all, read_one, twelve_leads
from tests.readers.machines import BIRTH_YEAR, CLINICIAN, NAME, PATIENT_ID, STATEMENT, TWELVE

LEADS = twelve_leads(10)
ROWS = np.array(list(LEADS.values()))
EIGHT = {name: LEADS[name] for name in ("I", "II", *TWELVE[6:])}
XML_WRITERS = (machines.muse, machines.cardiosoft, machines.philips, machines.aecg)


def written(write, folder, leads=LEADS, **options):
    return write(folder / f"ecg{machines.SUFFIX_BY_WRITER[write]}", leads, **options)


def assert_holds_the_leads(path, atol=1e-9):
    recording = read_one(path, leads="all")
    assert recording.lead_names == TWELVE
    np.testing.assert_allclose(recording.read_leads(), ROWS, atol=atol)
    return recording


@pytest.mark.parametrize("write", machines.SUFFIX_BY_WRITER)
@pytest.mark.parametrize("leads", [LEADS, EIGHT], ids=["twelve", "eight"])
def test_all_leads_of_the_rhythm_strip_come_back(write, leads, tmp_path):
    recording = assert_holds_the_leads(written(write, tmp_path, leads))
    assert recording.derived_leads == (() if leads is LEADS else TWELVE[2:6])


@pytest.mark.parametrize("write", [*XML_WRITERS, machines.dicom, machines.scp])
def test_the_header_gives_its_facts_and_nobodys_name(write, tmp_path):
    facts = read_one(written(write, tmp_path)).header
    assert facts == HeaderFacts(PATIENT_ID, 93, "female", (STATEMENT,), {"machine_qt_ms": 402})


@pytest.mark.parametrize("write", machines.SUFFIX_BY_WRITER)
def test_no_name_is_shown_or_logged_however_a_file_is_cut(write, tmp_path, caplog, capfd):
    path = written(write, tmp_path, EIGHT)
    data = path.read_bytes()
    with caplog.at_level(logging.DEBUG):
        shown = [dataclasses.asdict(featurestore.inspect(path))]
        for n_bytes in (data.index(NAME.encode()) % 3000 + 4, len(data) * 3 // 4):
            path.write_bytes(data[:n_bytes])
            shown.append(featurestore.inspect(path, leads="all").error)
            assert path.name in shown[-1]
    text = f"{shown} {caplog.text} {capfd.readouterr()}".replace(str(tmp_path), "")
    assert not any(secret in text for secret in (NAME, CLINICIAN, BIRTH_YEAR))


@pytest.mark.parametrize("write", XML_WRITERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_xml_reads_as_an_editor_saves_it_whatever_it_declares(write, encoding, tmp_path):
    path = written(write, tmp_path, EIGHT)
    text = "\n" + path.read_text().replace(STATEMENT, "Sinusrhythmus, unauffällig\x07")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert assert_holds_the_leads(path).header.labels == ("Sinusrhythmus, unauffällig",)


def test_xml_in_a_declared_code_page_keeps_its_statements(tmp_path):
    path = written(machines.muse, tmp_path, statements=["Синусовый ритм"])
    path.write_bytes(path.read_text("utf-8").replace("ISO-8859-1", "windows-1251").encode("cp1251"))
    assert read_one(path).header.labels == ("Синусовый ритм",)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_loads_no_entity_and_no_other_file(tmp_path, encoding):
    secret = tmp_path / "secret.dtd"
    secret.write_text('<!ENTITY leak "LEAKED">')
    path = written(machines.muse, tmp_path, statements=["a &leak;"])
    text = path.read_text()
    path.write_text(text.replace("restecg.dtd", str(secret)), encoding)
    assert read_one(path).header.labels == ("a",)
    own = f'[<!ENTITY leak SYSTEM "{secret}">]'
    path.write_text(text.replace('SYSTEM "restecg.dtd"', own), encoding)
    with pytest.raises(RecordingError, match="entities"):
        read_one(path)


@pytest.mark.parametrize(
    ("inner", "words"),
    [("<a>" * 300 + "</a>" * 300, "256 levels"), ("<a/>" * 1001, "1,000 tags")],
    ids=["deep", "wide"],
)
def test_xml_over_a_limit_is_refused(tmp_path, monkeypatch, inner, words):
    monkeypatch.setattr(xml, "MOST_NODES", 1000)
    (tmp_path / "ecg.xml").write_text(f"<RestingECG>{inner}</RestingECG>")
    with pytest.raises(RecordingError, match=words) as raised:
        read_one(tmp_path)
    assert raised.value.kind is FailureCause.OVER_LIMIT


def test_muse_at_500_hz_with_only_medians_or_with_changed_samples(tmp_path):
    path = written(machines.muse, tmp_path, fs_hz=500)
    assert read_one(path).duration_s == 5
    text = path.read_text()
    path.write_text(text.replace("<LeadDataCRC32>", "<LeadDataCRC32>1"))
    assert "checksum" in read_one(path).notes[0]
    path.write_text(text.replace(">Rhythm<", ">Median<"))
    with pytest.raises(RecordingError, match="no rhythm strip"):
        read_one(path)


def test_an_exercise_test_is_its_full_disclosure(tmp_path):
    assert_holds_the_leads(written(machines.cardiosoft, tmp_path, is_exercise=True))


@pytest.mark.parametrize("version", ["1.03", "1.04"])
@pytest.mark.parametrize("is_compressed", [True, False])
def test_philips_loses_its_calibration_pulse_and_agrees_with_sierraecg(
    tmp_path, version, is_compressed
):
    path = written(machines.philips, tmp_path, version=version, is_compressed=is_compressed)
    ours = assert_holds_the_leads(path).read_leads()
    if is_compressed:
        theirs = pytest.importorskip("sierraecg").read_file(str(path)).leads
        np.testing.assert_allclose(ours, [lead.samples[:2500] * 0.002 for lead in theirs])


def test_philips_with_fifteen_leads(tmp_path):
    extra = {"V3R": -LEADS["V1"], "V4R": -LEADS["V2"], "V7": LEADS["V6"]}
    recording = read_one(written(machines.philips, tmp_path, LEADS | extra), leads="all")
    assert recording.lead_names == (*TWELVE, *extra)
    np.testing.assert_allclose(recording.read_leads(), [*ROWS, *extra.values()], atol=1e-9)


def test_a_philips_lead_that_unpacks_to_too_much_is_refused(tmp_path):
    path = written(machines.philips, tmp_path, {"II": LEADS["II"]})
    packed = machines._lzw(bytes(100_000))
    head, _, tail = path.read_text().partition('durationperchannel="11000">')
    bomb = base64.b64encode(struct.pack("<IHh", len(packed), 1, 0) + packed).decode()
    path.write_text(f'{head}durationperchannel="11000">{bomb}{tail[tail.index("<") :]}')
    with pytest.raises(RecordingError, match="can't be unpacked"):
        read_one(path)


@pytest.mark.parametrize(
    "options",
    [
        {"sop_class": "9.1.2", "scheme": "2:"},
        {"sop_class": "9.1.3", "syntax": "1.2.840.10008.1.2"},
        {"syntax": "1.2.840.10008.1.2.2"},
        {"syntax": "1.2.840.10008.1.2.1.99"},
    ],
    ids=["general", "ambulatory, implicit", "big-endian", "deflated"],
)
def test_dicom_in_its_other_classes_and_syntaxes(tmp_path, options):
    assert_holds_the_leads(written(machines.dicom, tmp_path, **options).parent)


def test_dicom_is_known_by_its_content_and_only_its_ecgs_are_listed(tmp_path):
    pressure = {"aorta": LEADS["V1"]}
    machines.dicom(tmp_path / "IM0001", LEADS)
    machines.dicom(tmp_path / "1.2.840.7", LEADS)
    machines.dicom(tmp_path / "1.2.840.8", pressure | {"I": LEADS["I"]}, sop_class="9.2.1")
    machines.dicom(tmp_path / "pressure.dcm", pressure, sop_class="9.2.1")
    machines.dicom(tmp_path / "image.dcm", LEADS, sop_class="2")
    (tmp_path / "_SUCCESS").touch()
    found = {record_id: recording.lead for record_id, recording in read_all(tmp_path).items()}
    assert found == {"IM0001": "II", "1.2.840.7": "II", "1.2.840.8": "I"}


def test_deflated_dicom_that_unpacks_to_too_much_is_refused(tmp_path):
    path = written(machines.dicom, tmp_path, syntax="1.2.840.10008.1.2.1.99")
    data = path.read_bytes()
    meta = data[: 144 + int.from_bytes(data[140:144], "little")]
    path.write_bytes(meta + zlib.compress(bytes(2**25 + 9), wbits=-15))
    with pytest.raises(RecordingError, match="more than the limit"):
        read_one(path)


@pytest.mark.parametrize(
    ("order", "huffman"), [(0, None), (1, None), (0, "default"), (1, "default"), (2, "own")]
)
def test_scp_in_each_coding(tmp_path, order, huffman):
    assert_holds_the_leads(written(machines.scp, tmp_path, EIGHT, order=order, huffman=huffman))


@pytest.mark.parametrize(("factor", "atol"), [(1, 1e-9), (2, 0.06), (4, 0.1)])
def test_scp_gets_its_reference_beats_and_its_thinned_samples_back(tmp_path, factor, atol):
    from scipy.signal import find_peaks

    peaks = find_peaks(LEADS["II"][:-60], height=0.9, distance=100)[0]
    path = written(machines.scp, tmp_path, EIGHT, peaks=peaks[peaks > 40], factor=factor)
    recording = assert_holds_the_leads(path, atol)
    np.testing.assert_allclose(recording.read()[peaks[1:]], LEADS["II"][peaks[1:]])
    assert len(recording.notes) == (factor > 1)


@pytest.mark.parametrize("write", [machines.scp, machines.alivecor])
def test_a_changed_bit_in_a_lead_is_found_by_the_checksum(write, tmp_path):
    path = written(write, tmp_path, {"I": LEADS["I"]})
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(RecordingError, match="checksum"):
        read_one(path)


def test_ishne_has_unnamed_leads_lead_faults_and_a_count_of_all_samples(tmp_path):
    signal = LEADS["II"].copy()
    signal[100:200] = -65.536
    path = written(machines.ishne, tmp_path, {"a": signal, "b": signal})
    data = path.read_bytes()
    path.write_bytes(data[:14] + struct.pack("<i", 2 * len(signal)) + data[18:])
    recording = read_one(path, leads="all")
    assert (recording.lead_names, recording.n_samples) == (("ECG 1", "ECG 2"), len(signal))
    assert np.flatnonzero(np.isnan(recording.read())).tolist() == list(range(100, 200))
    assert recording.header == HeaderFacts(PATIENT_ID, 93, "female")


def test_a_biopac_file_that_claims_endless_markers_is_read_without_them(tmp_path):
    path = written(machines.biopac, tmp_path, {"II": LEADS["II"][:99]})
    # A marker's text of -13 bytes leads back to the marker itself.
    markers = struct.pack("<2i", 0, 2**31 - 1) + struct.pack("<i4h", 0, 0, 0, 0, -13)
    path.write_bytes(path.read_bytes()[: -8 - len(NAME)] + markers)
    assert read_one(path).n_samples == 99


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("a.pdf", b"%PDF-1.7", "PDF"),
        ("a.mwf", b"@ MFR Standard 12 leads ECG", "MFER"),
        ("a.xdf", b"XDF:\x01", "XDF"),
        ("a.xml", b"<?xml version='1.0'?><!-- c --><SchillerEDI></SchillerEDI>", "Schiller"),
        ("a.xml", b"<HealthData></HealthData>", "no known ECG dialect"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, data, words):
    (tmp_path / name).write_bytes(data)
    assert words in featurestore.inspect(tmp_path / name).error


def test_one_real_ecg_reads_alike_in_three_formats(real_data):
    folder = real_data("vendors") / "files"
    aecg, dicom, scp = (
        read_one(folder / name, leads="all") for name in ("hl7_aecg.xml", "dicom.dcm", "scp.scp")
    )
    for other in (dicom, scp):
        np.testing.assert_allclose(other.read_leads(), aecg.read_leads(), atol=1e-9)
        assert other.header.measurements == aecg.header.measurements
        assert (other.recorded_at, other.signal_hash()) == (aecg.recorded_at, aecg.signal_hash())


def test_real_files_agree_with_the_libraries_decoders(real_data):
    import bioread
    import sierraecg

    folder = real_data("vendors") / "files"
    for name in ("philips_103.xml", "philips_104.xml"):
        theirs = [
            lead.samples[:5000] * 0.005 for lead in sierraecg.read_file(str(folder / name)).leads
        ]
        np.testing.assert_allclose(read_one(folder / name, leads="all").read_leads(), theirs)
    for name, index in (("biopac.acq", 0), ("biopac_compressed.acq", 1)):
        theirs = bioread.read_file(str(folder / name)).channels[index].data
        np.testing.assert_allclose(read_one(folder / name).read(), theirs)


def test_a_real_cardiosoft_strip_has_the_beats_and_amplitude_that_its_file_lists(real_data):
    from scipy.signal import find_peaks

    lead_i = read_one(real_data("vendors") / "files/cardiosoft.xml", lead="I").read()
    peaks = find_peaks(lead_i, height=1, distance=100)[0]
    assert (len(peaks), np.ptp(peaks) * 2) == (12, pytest.approx(9480 - 505, abs=10))
    assert np.median(lead_i[peaks] - lead_i[peaks - 30]) == pytest.approx(1.58, rel=0.05)
