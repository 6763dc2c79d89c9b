"""Every paper's job file, and the page, on small simulated stand-ins for the public databases."""

import re

import pytest

from benchmarks import papers
from featurestore import Store
from featurestore.readers.writing import write_annotations, write_wfdb
from featurestore.signal.simulation import simulate
from featurestore.workflows.job_file import load_job

RHYTHMS = ("normal", "af", "ectopic", "noise")
SMALLER = {
    r"cv = \d+": "cv = 2",
    r"trees = \d+": "trees = 2",
    r"epochs = \d+": "epochs = 1, width = 2",
}


def write_rhythms(folder, label_file, lead, count):
    lines = []
    for number in range(count):
        ecg = simulate(RHYTHMS[number % 4], fs_hz=100, duration_s=15, seed=number)
        write_wfdb(folder / f"A{number:05}", ecg.signal, ecg.fs_hz, lead)
        lines.append(f"A{number:05},{ecg.label}\n")
    (folder / label_file).write_text("".join(lines))


def write_annotated(folder):
    for name in (101, 108, 203):
        ecg = simulate(duration_s=24, seed=name, heart_rate_bpm=75)
        write_wfdb(folder / str(name), ecg.signal, ecg.fs_hz)
        write_annotations(folder / str(name), "atr", ecg.beats, ecg.symbols)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run all the jobs with fewer folds, trees and epochs; give the arguments and their folder."""
    folder = tmp_path_factory.mktemp("papers")
    write_rhythms(folder / "cinc2017", "REFERENCE.csv", "ECG", 32)
    write_rhythms(folder / "ptbxl", "labels.csv", "I", 24)
    write_annotated(folder / "mitdb")
    arguments = ["--store", str(folder / "store"), "--output", str(folder / "papers.md")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECG_DATA", str(folder))
        for name, file in list(papers.JOBS.items()):
            text = file.read_text() + "\n[cluster]\nworkers = 0\n"
            for pattern, smaller in SMALLER.items():
                text = re.sub(pattern, smaller, text)
            (folder / file.name).write_text(text)
            patch.setitem(papers.JOBS, name, folder / file.name)
        papers.main(arguments)
        yield arguments, folder


def test_every_model_of_every_job_is_trained_and_scored(run):
    _, folder = run
    wanted = [model.name for file in papers.JOBS.values() for model in load_job(file).models]
    trained = Store(folder / "store").models()
    assert sorted(version.name for version in trained) == sorted(wanted)
    assert all(version.cv or version.holdout for version in trained)


def test_the_page_shows_the_stores_figures(run):
    _, folder = run
    (boosted,) = Store(folder / "store").models("bin")
    page = (folder / "papers.md").read_text()
    tables = [block.splitlines() for block in page.split("\n\n") if block.startswith("|")]
    (row,) = [row for row in tables[0] if "AdaBoost.M2" in row]
    assert f"{boosted.cv.challenge_score:.3f}" in row
    assert all(len({row.count("|") for row in table}) == 1 for table in tables)


def test_pan_tompkins_counts_the_beats_of_clean_frames(run):
    _, folder = run
    assert Store(folder / "store").sql(papers.PAN_TOMPKINS_ACCURACY)[0][0].as_py() > 0.9


def test_a_job_that_is_done_is_not_done_again(run):
    arguments, folder = run
    before = Store(folder / "store").log()
    papers.main([*arguments, "bin-30-features"])
    assert Store(folder / "store").log() == before


def test_bins_system_holds_its_score_on_cinc2017_and_exports(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("ECG_DATA", str(real_data("cinc2017").parent))
    store = Store(tmp_path / "store")
    store.run(papers.ROOT / "jobs" / "papers" / "bin-30-features.toml")
    (version,) = store.models("bin")
    assert version.cv.challenge_score >= 0.79
    assert store.export("bin", tmp_path / "bin.onnx").rows_checked > 2 * 6000
