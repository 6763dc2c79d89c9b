"""Feeds each parser damaged files: whatever they hold, only our own errors may come out.

`test_fuzzing.py` runs a seeded sample. For a long search, with atheris installed:

    python -m tests.readers.fuzzing TARGET CORPUS_FOLDER -max_total_time=120 -rss_limit_mb=1500
"""

import contextlib
import gzip
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

TARGETS = {
    "wfdb": "ecg.hea",
    "segments": "all.hea",
    "annotations": "ecg.atr",
    "edf": "ecg.edf",
    "table": "ecg.csv",
    "apple_watch": "ecg.csv",
    "polar": "ecg.txt",
    "opensignals": "ecg.txt",
    "npy": "ecg.npy",
    **dict.fromkeys(("labchart", "bard", "openbci", "intervals"), "ecg.txt"),
    "shimmer": "ecg.csv",
    "beats": "ecg.beats.csv",
    **dict.fromkeys(("muse", "cardiosoft", "philips", "aecg"), "ecg.xml"),
    "dicom": "ecg.dcm",
    "scp": "ecg.scp",
    "ishne": "ecg.ecg",
    "alivecor": "ecg.atc",
    "biopac": "ecg.acq",
    "zip": "ecg.zip",
    "gzip": "ecg.csv.gz",
    "labels": "labels.csv",
}
LABELS = """record_id,subject,date,time,label,label_2,start_s,end_s,age,seen
a/1.hea,007,25/03/2024,08:15,N,"A, B",0,1:30,61.5,2024-01-01T10:00Z
2,8,5 Nov 2024,,AF,,"1,5",9,n/a,
"""


def prepare(target, folder):
    """Write a sound file of the target's kind, with its companions, and return its path."""
    from featurestore.readers.writing import write_annotations
    from tests.readers import forms, machines

    signal, path = forms.ecg()[:250], folder / TARGETS[target]
    if target == "labels":
        path.write_text(LABELS)
    elif target == "segments":
        forms.wfdb(folder, signal)
        path.write_text("all/3 2 250 510 8:15:00 25/03/2024\necg 250\n~ 10\necg 250\n")
    elif target == "annotations":
        forms.wfdb(folder, signal)
        write_annotations(folder / "ecg", "atr", [5, 2000], "NV", {0: "AFIB"})
    elif target == "intervals":
        rows = (f"2024-03-25T08:15:{second:02}.000;{990 + second % 3 * 9}" for second in range(20))
        forms.write_lines(path, "Phone timestamp;RR-interval [ms]", *rows)
    elif target == "beats":
        forms.wfdb(folder, signal)
        forms.write_lines(path, "sample,type", "20,N", "120,V", "220,N")
    elif target == "scp":
        machines.scp(path, {"I": np.tile(signal[:100], 2)}, huffman="own", peaks=[80], factor=2)
    elif hasattr(machines, target):
        getattr(machines, target)(path, {"I": signal[:40], "II": signal[40:80]})
    elif target in ("zip", "gzip"):
        table = forms.table(folder, signal[:60])
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(table, "a/ecg.csv")
        if target == "gzip":
            path.write_bytes(gzip.compress(table.read_bytes(), mtime=0))
        table.unlink()
    else:
        getattr(forms, target)(folder, signal if target in ("edf", "openbci") else signal[:60])
    if target == "edf":
        path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    return path


def exercise(path, data):
    """Do with a file all that a run would, and return whether it was read."""
    from featurestore.errors import FeatureStoreWarning, ReadError

    path.write_bytes(data)
    with warnings.catch_warnings(), contextlib.suppress(ReadError):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", FeatureStoreWarning)
        (_read_labels if path.stem == "labels" else _read_recording)(path)
        return True
    return False


def _read_labels(path):
    from featurestore.readers.labels.match import match_labels
    from featurestore.readers.labels.read import read_events, read_labels

    match_labels(read_labels(path), ["a/1", "b/1", "02"])
    read_events(path)


def _read_recording(path):
    from featurestore.readers.annotations import read_annotations
    from featurestore.readers.listing import Listing
    from featurestore.readers.options import ReadOptions
    from featurestore.readers.recording import open_recording
    from featurestore.readers.sources.source import RecordingSource

    source = RecordingSource.at(path.parent)
    options = ReadOptions(leads="all", beats="beats.csv" if "beats" in path.name else None)
    entries = list(Listing(source, options=options))
    if not entries:
        raise Listing(source).nothing_found()
    for entry in entries:
        recording = open_recording(source, entry, options)
        for start in (0, max(recording.n_samples - 1000, 0)):
            block = recording.read(start, start + 1000)
            assert len(block) == min(recording.n_samples, 1000)
            assert not np.isinf(block).any()
            assert recording.read_leads(start, start + 1000).shape[1] == len(block)
        assert recording.header.age is None or recording.header.age >= 0
        recording.signal_hash()
        recording.content_hash()
        read_annotations(source, entry, "atr")


def main():
    import atheris

    target, corpus = sys.argv.pop(1), Path(sys.argv[1])
    with (
        atheris.instrument_imports(include=["featurestore.readers"]),
        tempfile.TemporaryDirectory() as folder,
    ):
        path = prepare(target, Path(folder))
        corpus.mkdir(parents=True, exist_ok=True)
        (corpus / "sound").write_bytes(path.read_bytes())
        exercise(path, path.read_bytes())
        atheris.Setup(sys.argv, lambda data: exercise(path, data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
