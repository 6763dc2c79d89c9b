import gzip
import shutil
import tracemalloc
import zipfile

import numpy as np
import pytest

from featurestore.readers.entries import EntryFinder, PassedOver
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.listing import find_entry
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources import archives
from featurestore.readers.sources.filesystem import Folder
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_wfdb
from tests.readers import forms, machines
from tests.readers.forms import ecg, read_all, read_one

SIGNAL = ecg()


def gzipped(path):
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()
    return packed


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data if isinstance(data, bytes) else data.read_bytes())
    return path


def found_in(root):
    """Return the ids in a folder, and the cause for each file that is passed over."""
    source = RecordingSource.at(root)
    finder, info = EntryFinder(source), source.file_system.info
    names = [path.name for path in root.iterdir() if path.is_file()]
    folder = Folder("", names, [path.name for path in root.iterdir() if path.is_dir()], info)
    found = list(finder.entries(finder.group(folder), info))
    causes = {each.path: each.cause for each in found if isinstance(each, PassedOver)}
    return [each.record_id for each in found if not isinstance(each, PassedOver)], causes


@pytest.fixture
def loose(tmp_path_factory):
    return tmp_path_factory.mktemp("loose")


@pytest.mark.parametrize("save", forms.FORMS, ids=lambda save: save.__name__)
def test_every_format_reads_the_same_within_zip_and_gzip(save, loose, tmp_path):
    plain = read_one(save(loose, SIGNAL))
    samples, content_hash = plain.read(), plain.content_hash()
    zipped(tmp_path / "a.zip", {f"b/{path.name}": path for path in loose.iterdir()})
    for path in list(loose.iterdir()):
        gzipped(path)
    for record_id, packed in (("a/b/ecg", read_one(tmp_path)), ("ecg", read_one(loose))):
        assert (packed.record_id, packed.content_hash()) == (record_id, content_hash)
        np.testing.assert_array_equal(packed.read(), samples)


def test_an_archive_may_be_named_matched_remote_or_reopened(loose, tmp_path):
    import fsspec

    table = gzipped(forms.table(loose, SIGNAL))
    header = forms.wfdb(loose, SIGNAL)
    members = {"x.csv.gz": table, "ecg.hea": header, "ecg.dat": header.with_suffix(".dat")}
    path = zipped(tmp_path / "a.zip", members, zipfile.ZIP_STORED)
    fsspec.filesystem("memory").put(str(tmp_path), f"/{tmp_path.name}", recursive=True)
    for location in (path, tmp_path / "*.zip", f"memory://{tmp_path.name}"):
        assert list(read_all(location)) == ["a/ecg", "a/x"]
    entry = find_entry(str(tmp_path), "a.zip/ecg.hea", "a/ecg")
    recording = open_recording(RecordingSource(str(tmp_path)), entry, ReadOptions())
    np.testing.assert_allclose(recording.read(), SIGNAL)


def test_a_folder_that_is_named_like_an_archive_keeps_its_ids(tmp_path):
    write_wfdb(tmp_path / "a.zip/x", SIGNAL, 250)
    assert list(read_all(tmp_path)) == ["a.zip/x"]


@pytest.mark.parametrize("kind", ["zip", "gzip"])
def test_a_long_recording_is_read_in_any_order_in_constant_memory(kind, loose, monkeypatch):
    monkeypatch.setattr(archives, "CHECKPOINT_BYTES", 2**20)
    signal = np.tile(ecg(duration_s=120), 200)
    data = write_wfdb(loose / "x", signal, 250).with_suffix(".dat")
    if kind == "zip":
        location = zipped(loose / "a.zip", {"x.hea": loose / "x.hea", "x.dat": data})
    else:
        halves = (data.read_bytes()[:999], data.read_bytes()[999:])
        (loose / "x.dat.gz").write_bytes(b"".join(gzip.compress(half, 1) for half in halves))
        location = loose
        data.unlink()
    recording = read_one(location)
    tracemalloc.start()
    for start in (5_000_000, 10, 5_999_000, 2_500_001):
        np.testing.assert_allclose(recording.read(start, start + 1000), signal[start:][:1000])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < signal.nbytes / 10


def test_originals_beside_their_conversions_are_passed_over(loose, tmp_path):
    table = forms.table(loose, SIGNAL)
    write_wfdb(tmp_path / "converted", SIGNAL, 250)
    machines.muse(tmp_path / "converted.xml", {"II": SIGNAL})
    machines.muse(tmp_path / "alone.xml", {"II": SIGNAL})
    for name in ("unpacked.csv", "in_place.csv"):
        shutil.copy(table, tmp_path / name)
    (tmp_path / "unpacked.csv.gz").write_bytes(gzip.compress(table.read_bytes()))
    zipped(tmp_path / "download.zip", {"top/in_place.csv": table})
    zipped(tmp_path / "folder.zip", {"x.csv": table})
    (tmp_path / "folder").mkdir()
    ids, causes = found_in(tmp_path)
    assert ids == ["alone", "converted", "in_place", "unpacked"]
    assert "shares its id" in causes.pop("converted.xml")
    assert sorted(causes) == ["download.zip", "folder.zip", "unpacked.csv.gz"]
    assert all("unpacked beside" in cause for cause in causes.values())


def test_what_is_not_opened_within_an_archive_says_why(loose, tmp_path):
    table = forms.table(loose, SIGNAL)
    inner = zipped(loose / "inner.zip", {"x.csv": table})
    names = ("../up.csv", "/root.csv", "C:\\x.csv", "__MACOSX/._ok.csv", "ok.csv")
    zipped(tmp_path / "a.zip", dict.fromkeys(names, table) | {"in.zip": inner, "p.pdf": b"%PDF-"})
    (tmp_path / "broken.zip").write_bytes(inner.read_bytes()[:-30])
    ids, causes = found_in(tmp_path)
    assert ids == ["a/ok"]
    assert sum("outside" in cause for cause in causes.values()) == 3
    assert "within an archive" in causes["a.zip/in.zip"]
    assert "PDF" in causes["a.zip/p.pdf"]
    assert "damaged" in causes["broken.zip"]


def test_a_header_within_an_archive_names_no_file_outside_it(tmp_path):
    header = write_wfdb(tmp_path / "x", SIGNAL, 250)
    path = zipped(tmp_path / "a.zip", {"y.hea": header.read_bytes().replace(b"x.dat", b"../x.dat")})
    with pytest.raises(RecordingError, match="missing or outside"):
        read_one(path)


@pytest.mark.parametrize("kind", ["zip", "gzip"])
def test_a_bomb_is_refused(kind, tmp_path):
    data = b"ecg_mv\n" + b"0\n" * (archives.ALWAYS_ALLOWED_BYTES // 2)
    if kind == "zip":
        zipped(tmp_path / "a.zip", {"x.csv": data})
    else:
        (tmp_path / "x.csv.gz").write_bytes(gzip.compress(data, 1))
    with pytest.raises(RecordingError, match="limit of 32 MiB") as raised:
        read_one(tmp_path)
    assert raised.value.kind is FailureCause.OVER_LIMIT


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, None])
def test_a_changed_bit_is_found(method, loose, tmp_path):
    table = forms.table(loose, SIGNAL)
    if method is None:
        path = shutil.move(gzipped(table), tmp_path / "x.csv.gz")
    else:
        path = zipped(tmp_path / "a.zip", {"x.csv": table}, method)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(RecordingError, match="can't be unpacked"):
        read_one(tmp_path)


def test_an_archive_that_is_replaced_is_read_anew(loose, tmp_path):
    for signal in (SIGNAL, -SIGNAL[:999]):
        zipped(tmp_path / "a.zip", {"x.csv": forms.table(loose, signal)})
        np.testing.assert_array_equal(read_one(tmp_path).read(), signal)
