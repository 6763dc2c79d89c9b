"""Each ready job file runs as it is, on simulated recordings laid out as it expects."""

import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from featurestore.workflows.demo import write_simulated


@pytest.fixture
def run_template(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FEATURESTORE_PATH", raising=False)

    def run(name):
        (tmp_path / f"{name}.toml").write_text(command("template", name).out)
        outcome = command("run", f"{name}.toml")
        assert outcome.status == 0, outcome.err
        return featurestore.Store(tmp_path / "store")

    return run


def test_the_templates_are_listed(command):
    names = command("template").out.split()
    assert {"demo", "cinc2017", "nightly", "holter", "scheduling/crontab"} <= set(names)
    assert "did you mean 'nightly'" in command("template", "nigthly").err


def test_demo(run_template, tmp_path):
    write_simulated(tmp_path / "simulated", 80)
    assert run_template("demo").models("demo@champion")[0].holdout.accuracy > 0.7


def test_cinc2017(run_template, tmp_path, monkeypatch):
    monkeypatch.setenv("ECG_DATA", str(tmp_path))
    write_simulated(tmp_path / "cinc2017", 100)
    (tmp_path / "cinc2017" / "labels.csv").rename(tmp_path / "cinc2017" / "REFERENCE.csv")
    assert run_template("cinc2017").models("cinc2017@champion")[0].cv.challenge_score > 0.7


def test_nightly_and_then_holter(run_template, tmp_path):
    write_simulated(tmp_path / "recordings", 300)
    (tmp_path / "recordings" / "labels.csv").rename(tmp_path / "labels.csv")
    run_template("nightly")
    assert (tmp_path / "reports" / "nightly.html").exists()

    (tmp_path / "holter" / "ann").mkdir(parents=True)
    write_wfdb(tmp_path / "holter" / "ann" / "monday", simulate("af", duration_s=300).signal, 300)
    answers = run_template("holter").sql(
        "select subject_id, mode(label) as label, count(*) as n from predictions "
        "join records using (dataset, record_id) where dataset = 'holter' group by 1"
    )
    assert answers.to_pylist() == [{"subject_id": "ann", "label": "A", "n": 10}]


def test_the_demo_leaves_a_folder_of_other_files_alone(tmp_path, command):
    (tmp_path / "simulated").mkdir()
    (tmp_path / "simulated" / "labels.csv").write_text("mine")
    assert "holds other files" in command("demo", "--folder", tmp_path).err
    assert (tmp_path / "simulated" / "labels.csv").read_text() == "mine"
