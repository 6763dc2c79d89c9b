"""The commands as a user calls them, rightly and wrongly."""

import csv
import io
import shutil

import pytest

from featurestore.datasets.catalog import open_catalog

QUICK = ("--param", "trees=10", "--param", "extra_trees=False", "--param", "learning_rate=.3")


@pytest.fixture
def run(command, store):
    return lambda *arguments: command(*arguments, "--store", store.path)


def test_train_then_evaluate(run):
    trained = run("train", "m", "--features", "windows", "--cv", "3", *QUICK)
    assert trained.status == 0
    assert "Cross-validation, 3 folds: 122 segments of 62 subjects" in trained.out
    scores = run("evaluate", "m", "--json").json
    assert scores.keys() >= {"accuracy", "macro_f1", "per_class", "confusion", "challenge_score"}
    assert f"{scores['challenge_score']:.3f}" in trained.out
    (version,) = run("models", "m", "--json").json
    assert version["holdout"]["confusion"] == scores["confusion"]
    assert version["lineage"]["options"]["parameters"] == {
        "trees": 10,
        "extra_trees": False,
        "learning_rate": 0.3,
    }


def test_the_registry_shows_champions_moves_and_lineage(run):
    assert run("promote", "vote@1").out == "vote@1 is now the champion.\n"
    assert [line.endswith("champion") for line in run("models").out.splitlines()[2:]] == [0, 1]
    assert "by hand" in run("models", "vote").out
    assert "vote             majority" in run("models", "vote@champion").out
    assert "minus base@1" in run("compare", "base", "vote").out
    assert run("score", "vote", "--json").json["scored"] == 122


def test_export_writes_a_file_that_it_has_checked(run, tmp_path):
    pytest.importorskip("onnxruntime")
    done = run("export", "vote", "--output", tmp_path / "vote.onnx", "--json").json
    assert done["size_bytes"] == (tmp_path / "vote.onnx").stat().st_size
    assert done["rows_checked"] > 122


def test_predict_predictions_what_it_can_and_exits_with_3(run, archive, tmp_path):
    folder = tmp_path / "new"
    folder.mkdir()
    for path in [*archive.glob("rec002.*"), archive / "rec003.hea"]:
        shutil.copy(path, folder)
    done = run("predict", "base", folder, "--format", "json")
    assert done.status == 3
    assert [(row["label"], row["status"]) for row in done.json] == [("A", "ok"), (None, "failed")]
    assert "1 recording failed" in done.err
    assert "rec003" in done.json[1]["error"]
    assert run("predict", "base", folder, "--summary").status == 3
    assert run("predict", "base", folder, "--explain").out.count(" = ") == 5


def test_class_names_are_text_everywhere(run, relabel, archive):
    names = ["=1+1", "it's [red]", "é/%s", "{a}; --"]
    relabel("record_id,label", *(f"rec{n:03},{names[n // 2 % 4]}" for n in range(120)))
    assert run("train", "m", "--where", "record_id like 'rec%'", *QUICK).status == 0
    assert all(name in run("evaluate", "m").out for name in names)
    assert run("score", "m").status == 0
    text = run("predict", "m", archive / "rec00*", "--format", "csv").out
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {f"p_{name}" for name in names} < rows[0].keys()
    assert {row["label"] for row in rows} <= {"'=1+1", *names[1:]}


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("train m@2", 2, "can't name a model"),
        ("train m --dataset clinc", 1, "did you mean 'clinic'"),
        ("train m --features hvr", 1, "no feature set 'hvr'"),
        ("train m --features stats", 1, "--dataset clinic --features stats` first"),
        ("train m --features hrv.rmsd_ms", 1, "did you mean 'rmssd_ms'"),
        ("train m --features records", 1, "no feature set 'records'"),
        ("train m --features ,", 2, "names nothing"),
        ("train m --features hrv --learner knn-dtw", 2, "learns from one waveform"),
        ("train m --features waveform", 2, "differ in length"),
        ("train m --learner lightbm", 2, "did you mean 'lightgbm'"),
        ("train m --param tres=5", 2, "did you mean 'trees'"),
        ("train m --param trees", 2, "--param takes"),
        ("train m --param trees=many", 2, "whole number"),
        ("train m --target sight", 1, "did you mean 'site'"),
        ("train m --target subject_id", 1, "no column of the labels"),
        ("train m --target beats --features hrv", 2, "has no frames"),
        ("train m --holdout 20", 2, "is a share"),
        ("train m --cv 1", 2, "2 or more folds"),
        ("train m --cv 11", 1, "The class 'O' has only 10 members"),
        ("train m --where sight='north'", 1, "did you mean 'site'"),
        ("train m --where site='west'", 1, "No labelled row"),
        ("train m --where label='N'", 1, "only the class 'N'"),
        ("train m --features windows --max-rows 2", 1, "raise --max-rows"),
        ("train m --like base --seed 3", 2, "give no others"),
        ("evaluate bass", 1, "did you mean 'base'"),
        ("evaluate base@7", 1, "has no version '7'"),
        ("evaluate base@champion", 1, "has no champion yet"),
        ("predict base nowhere", 1, "nowhere"),
        ("predict base . --summary --af-label AF", 2, "no class of base@1 named 'AF'"),
        ("promote base@x", 1, "has no version 'x'"),
        ("models bass", 1, "did you mean 'base'"),
    ],
)
def test_a_mistake_gets_a_sentence_and_changes_nothing(command, trained, arguments, status, words):
    version = open_catalog(trained.path).version()
    done = command(*arguments.split(), "--store", trained.path)
    assert (done.status, done.out) == (status, "")
    assert words in done.err.splitlines()[-1]
    assert open_catalog(trained.path).version() == version


def test_predict_refuses_two_formats_as_query_does(trained, archive, command):
    arguments = ["base", archive / "rec000.hea", "--json", "--format", "csv"]
    outcome = command("predict", *arguments, "--store", trained.path)
    assert (outcome.status, "--json and --format csv disagree" in outcome.err) == (2, True)
