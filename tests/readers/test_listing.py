import os
import subprocess
import sys

import pytest

from featurestore.errors import ReadError
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats import recognition
from featurestore.readers.listing import Listing
from featurestore.readers.sources.filesystem import STORE_MARKER, LocalFiles
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_wfdb
from featurestore.store.io.storage import MARKER
from tests.readers import forms
from tests.readers.forms import FS_HZ, ecg, read_all, write_lines

SIGNAL = ecg(duration_s=1)


def ids(location, **keywords):
    return [entry.record_id for entry in Listing(RecordingSource.at(location), **keywords)]


@pytest.fixture
def root(tmp_path):
    root = tmp_path / "ward [2]"
    for name in ["b", "a.1", "x/007", "x/deep/=é 'q'", "y/007"]:
        write_wfdb(root / name, SIGNAL, FS_HZ)
    return root


def test_ids_are_paths_below_the_root_without_their_extension(root):
    assert ids(root) == ["a.1", "b", "x/007", "x/deep/=é 'q'", "y/007"]
    assert RecordingSource.at(f"{root}/").name == "ward [2]"


@pytest.mark.parametrize(
    ("below", "own_root", "expected"),
    [
        ("b.hea", "", ["b"]),
        ("b.dat", "", ["b"]),
        ("a.1", "", ["a.1"]),
        ("*.dat", "", ["a.1", "b"]),
        ("*/0*.hea", "", ["x/007", "y/007"]),
        ("[x]", "", ["x/007", "x/deep/=é 'q'"]),
        ("x/**/*.hea", "/x", ["007", "deep/=é 'q'"]),
    ],
)
def test_a_file_or_a_glob_has_the_folder_that_holds_it_as_root(root, below, own_root, expected):
    assert ids(f"{root}/{below}") == expected
    assert RecordingSource.at(f"{root}/{below}").root == f"{root}{own_root}"


def test_a_missing_or_empty_source_gets_a_sentence(tmp_path):
    for path in ["absent", "absent/*.hea"]:
        with pytest.raises(ReadError, match="no folder or file"):
            RecordingSource.at(tmp_path / path)
    write_lines(tmp_path / "scan.pdf", "")
    listing = Listing(RecordingSource.at(tmp_path))
    assert list(listing) == []
    assert "It has only 1 file (1 .pdf): scan.pdf: PDF" in str(listing.nothing_found())


def test_what_is_no_recording_is_counted_and_a_store_is_skipped(root):
    before = ids(root)
    for name in ["._b.hea", "README.md", "LICENSE.txt", "RECORDS", "b.atr", ".git/c.hea"]:
        write_lines(root / name, "1")
    write_lines(root / "REFERENCE.csv", "a,N", "b,A")
    write_lines(root / "given.csv", *map(str, SIGNAL))
    write_lines(root / "store" / MARKER, "{}")
    write_wfdb(root / "store" / "tables" / "c", SIGNAL, FS_HZ)
    listing = Listing(RecordingSource.at(root), exclude=[root / "given.csv"])
    assert [entry.record_id for entry in listing] == before
    assert (listing.found, listing.passed_over.total(), STORE_MARKER) == (5, 7, MARKER)


def test_annotations_are_companions_once_they_are_asked_for(root):
    write_lines(root / "b.atr", "")
    for source in (root, root / "b.hea"):
        entry = next(e for e in Listing(RecordingSource.at(source), "atr") if e.record_id == "b")
        assert {file.path for file in entry.files} == {"b.hea", "b.dat", "b.atr"}


def test_two_files_with_one_id_are_reported_and_never_merged(tmp_path):
    forms.wfdb(tmp_path, SIGNAL)
    forms.table(tmp_path, SIGNAL)
    assert ids(tmp_path) == ["ecg"]
    with pytest.raises(RecordingError, match=r"ecg.hea and ecg.csv would share") as raised:
        read_all(tmp_path)
    assert raised.value.kind is FailureCause.BAD_ID


def test_links_are_followed_but_never_in_a_circle(root):
    (root / "copy").symlink_to(root / "y")
    (root / "y" / "back").symlink_to(root)
    (root / "y" / "up").symlink_to(root.parent)
    (root / "self").symlink_to(root / "self")
    write_wfdb(root.parent / "outside", SIGNAL, FS_HZ)
    assert ids(root) == ["a.1", "b", "copy/007", "x/007", "x/deep/=é 'q'", "y/007"]


def test_a_broken_link_and_a_name_that_is_no_text_fail_aloud(tmp_path):
    (tmp_path / "gone.csv").symlink_to(tmp_path / "nowhere")
    with pytest.raises(RecordingError, match=r"gone\.csv"):
        read_all(tmp_path)
    (tmp_path / os.fsdecode(b"caf\xe9.hea")).write_text("x")
    with pytest.raises(RecordingError, match=r"caf\\xe9.hea isn't valid UTF-8"):
        read_all(tmp_path)


def test_a_folder_that_cannot_be_opened_is_noted(root, monkeypatch):
    scandir = os.scandir

    def guarded(path):
        if path.endswith("/x/"):
            raise PermissionError
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)
    listing = Listing(RecordingSource.at(root))
    assert (len(list(listing)), listing.unreadable) == (3, ["x/"])


def test_a_series_of_files_is_opened_only_until_it_has_shown_what_it_holds(root, monkeypatch):
    for number in range(30):
        write_lines(root / f"ecg{number}.csv", *map(str, SIGNAL))
    opened, read = [], LocalFiles.read
    monkeypatch.setattr(LocalFiles, "read", lambda *given: opened.append(given[1]) or read(*given))
    assert len(ids(root)) == 35
    assert len(opened) == recognition.TRUSTED_AFTER


def test_reading_local_wfdb_imports_nothing_heavy(root):
    script = (
        "import sys, featurestore; assert featurestore.inspect(sys.argv[1]).error is None;"
        "print({'wfdb', 'pandas', 'fsspec', 'scipy', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, root], text=True) == "set()\n"


@pytest.mark.parametrize("most_files", [1, 2, 5])
def test_a_listing_in_parts_finds_what_a_whole_one_does(root, most_files):
    write_lines(root / "z.hea", "z/2 1 250 500", "b 250", "a.1 250")
    write_lines(root / ".hidden", "")
    whole, parts = (Listing(RecordingSource.at(root), most_files=n) for n in (100, most_files))
    assert sorted(parts) == sorted(whole)
    assert (parts.found, parts.passed_over) == (whole.found, {"hidden": 1})


def test_folders_are_told_apart_where_every_inode_is_0(root, monkeypatch):
    def without_inode(*arguments, stat=os.stat, **options):
        status = stat(*arguments, **options)
        return os.stat_result((status[0], 0, *status[2:]), {"st_mtime_ns": status.st_mtime_ns})

    (root / "x/loop").symlink_to(root)
    expected = ids(root)
    monkeypatch.setattr(os, "stat", without_inode)
    assert ids(root) == expected == ["a.1", "b", "x/007", "x/deep/=é 'q'", "y/007"]
