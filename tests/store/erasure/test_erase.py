import io
from pathlib import Path

import pytest

from featurestore.errors import NotFoundError, StoreError, UsageError
from featurestore.store.erasure import erase
from featurestore.store.transaction import commit, lease
from tests.store import toy

SUBJECTS = {"rec-alice-1": "alice", "rec-alice-2": "alice", "rec-bob": "bob"}


@pytest.fixture
def ward(catalog, store):
    """Version 1 has no subjects, 2 tags it, and 3 has them."""
    toy.put(catalog, dict.fromkeys(SUBJECTS, 1))
    store.tag("early")
    toy.put(catalog, dict.fromkeys(SUBJECTS, 2), SUBJECTS)
    return store


def test_no_file_holds_the_ids_and_every_version_opens_without_them(ward, catalog):
    ward.compact()
    assert toy.traces(ward.path, "alice")
    result = ward.erase("alice")
    assert (result.dataset, result.recordings) == ("ward", 2)
    assert toy.traces(ward.path, "alice") == []
    found = [toy.values(catalog, at) for at in ("early", 2, 3, None)]
    assert found == [{"rec-bob": 1}, {"rec-bob": 1}, {"rec-bob": 2}, {"rec-bob": 2}]
    assert ward.verify().ok


def test_other_engines_read_the_newest_and_the_tagged_versions(ward, catalog):
    toy.put(catalog, {"rec-bob": 3}, SUBJECTS)
    for subject, left in (("alice", 1), ("bob", 0)):
        ward.erase(subject)
        for at in ("early", None):
            for table in ward.tables(at):
                assert len(toy.delta_rows(table.path, table.delta_version)) == table.rows == left
        assert len(toy.delta_rows(f"{ward.path}/tables/hrv")) == left
        if left:
            assert {table.delta_version for table in ward.tables(at=3)} == {None}


def test_restore_and_vacuum_undo_nothing(ward, catalog):
    ward.erase(record="rec-alice-1")
    ward.erase(record="rec-alice-2")
    ward.restore("early")
    ward.vacuum(0)
    assert toy.values(catalog) == toy.values(catalog, "early") == {"rec-bob": 1}
    assert toy.traces(ward.path, "alice") == []
    assert ward.verify().ok


def test_a_subject_that_only_an_old_version_knows_is_found(ward, catalog):
    ward.drop("dataset", "ward")
    assert ward.erase("alice").recordings == 2
    assert toy.traces(ward.path, "alice") == []


def test_files_that_no_version_names_are_reached(ward, catalog):
    with catalog.lease() as dead:
        change = toy.upsert(
            dead.writer, toy.recordings({"rec-alice-3": 1}, {"rec-alice-3": "alice"})
        )
        folder = Path(ward.path, "tables/hrv")
        (folder / f".{change.add[0].name}.1234.tmp").write_bytes(b"PAR1 rec-alice-1")
        (folder / change.add[0].name).write_bytes(b"PAR1 rec-alice-2")
        assert ward.erase("alice").recordings == 3
        assert toy.traces(ward.path, "alice") == []


@pytest.mark.parametrize("written", ["before", "after"])
def test_a_running_job_commits_all_but_the_erased(ward, catalog, written):
    values = {"rec-alice-1": 3, "rec-alice-new": 3, "rec-carol": 3}
    tables = toy.recordings(values, {"rec-alice-new": "alice"}) | {"labels": toy.rows("labels")}
    with catalog.lease() as running:
        if written == "after":
            ward.erase("alice")
        change = toy.upsert(running.writer, tables)
        if written == "before":
            ward.erase("alice")
            ward.vacuum(0)
        catalog.commit("put", lambda _: change)
    assert toy.values(catalog) == {"rec-bob": 2, "rec-carol": 3}
    assert toy.traces(ward.path, "alice") == []
    assert catalog.snapshot().erased.has_record("ward", "rec-alice-new")


def test_rows_committed_during_an_erasure_are_erased_too(ward, catalog, monkeypatch):
    publish = commit.publish

    def overtaken(storage, manifest):
        monkeypatch.setattr(commit, "publish", publish)
        toy.put(catalog, {"rec-alice-late": 3, "rec-bob": 3}, {"rec-alice-late": "alice"})
        return publish(storage, manifest)

    monkeypatch.setattr(commit, "publish", overtaken)
    assert ward.erase("alice").recordings == 3
    assert toy.traces(ward.path, "alice") == []
    assert toy.values(catalog) == {"rec-bob": 3}


def test_an_erasure_cut_short_is_noticed_and_finished(ward, monkeypatch, command):
    def interrupted(_catalog):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(erase, "sweep", interrupted)
        with pytest.raises(KeyboardInterrupt):
            ward.erase("alice")
    version = ward.version
    assert "run that `erase` again" in command("verify", "--store", ward.path).err
    assert ward.erase("alice").version == version
    assert toy.traces(ward.path, "alice") == []
    assert not ward.verify().unfinished_erasure


def test_models_are_marked_and_those_with_samples_deleted(ward, catalog):
    trained, held_out = {"rec-alice-1": "train"}, {"rec-alice-1": "holdout", "rec-bob": "train"}
    cohort = {"model.txt": b"trees", "cohort.sql": b"subject_id in ('alice', 'bob')"}
    toy.put_model(catalog, "trees", trained, blobs=cohort)
    toy.put_model(catalog, "neighbours", trained, holds_samples=True)
    toy.put_model(catalog, "dropped", trained, holds_samples=True)
    toy.put_model(catalog, "clean", held_out, holds_samples=True)
    ward.drop("model", "dropped")

    result = ward.erase("alice")

    assert (result.models_marked, result.models_deleted) == (["trees@1"], ["neighbours@1"])
    snapshot = catalog.snapshot()
    marks = {name: artifact.erased_recordings for name, artifact in snapshot.artifacts.items()}
    assert marks == {"models/trees/1": 1, "models/neighbours/1": 1, "models/clean/1": 0}
    assert snapshot.blobs("models/trees/1") == {"model.txt": b"trees"}
    with pytest.raises(StoreError, match="train it again"):
        snapshot.blobs("models/neighbours/1")
    for text in ("alice", "weights of neighbours", "weights of dropped"):
        assert toy.traces(ward.path, text) == []


def test_a_model_trained_during_an_erasure_is_not_stored(ward, catalog):
    with catalog.lease() as training:
        ward.erase("alice")
        change = toy.model_change(training.writer, "late", dict.fromkeys(SUBJECTS, "train"), pins=3)
        with pytest.raises(StoreError, match="erased while this model"):
            catalog.commit("train", lambda _: change)
    assert toy.traces(ward.path, "alice") == []


def test_a_recording_that_turned_out_to_be_anothers_stays(ward, catalog):
    toy.put(catalog, {"rec-alice-2": 2}, {"rec-alice-2": "carol"})
    assert ward.erase("alice").reassigned == ["rec-alice-2"]
    old = ward.read("records", ["record_id", "subject_id"], "record_id <> 'rec-bob'", at=3)
    assert old.to_pylist() == [{"record_id": "rec-alice-2", "subject_id": None}]
    assert toy.traces(ward.path, "'alice'") == []


def test_the_same_id_in_another_dataset_is_another_person(ward, catalog):
    toy.put(catalog, {"rec-alice-1": 9}, SUBJECTS, dataset="clinic")
    with pytest.raises(UsageError, match="used in clinic, ward"):
        ward.erase("alice")
    ward.erase("alice", dataset="ward")
    # Run again without --dataset, it must not move on to the namesake.
    with pytest.raises(UsageError, match="used in clinic, ward"):
        ward.erase("alice")
    assert toy.values(catalog) == {"rec-bob": 2, "rec-alice-1": 9}


def test_a_mistyped_id_erases_nothing(ward):
    with pytest.raises(NotFoundError, match="No version holds the subject 'alcie'"):
        ward.erase("alcie")
    with pytest.raises(NotFoundError, match="it is in ward"):
        ward.erase("alice", dataset="clinic")
    with pytest.raises(UsageError, match="--subject ID or --record ID"):
        ward.erase()
    assert ward.version == 3


@pytest.mark.parametrize(("answer", "status"), [("y\n", 0), ("n\n", 1), ("\n", 1), ("", 1)])
def test_the_command_asks_first(ward, command, monkeypatch, answer, status):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    outcome = command("erase", "--subject", "alice", "--store", ward.path)
    assert "Would erase 2 recordings of ward" in outcome.err
    assert (outcome.status, bool(toy.traces(ward.path, "alice"))) == (status, bool(status))


def test_what_a_dead_job_wrote_goes_though_it_names_no_subject(ward, catalog, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_S", -1)
    with catalog.lease() as dead:
        monkeypatch.undo()
        dead.writer.write("hrv", toy.recordings({"rec-alice-3": 1})["hrv"])
        ward.erase("alice")
        assert toy.traces(ward.path, "alice") == []


def test_an_id_that_is_no_text_gets_a_sentence(ward):
    with pytest.raises(UsageError, match="isn't valid UTF-8"):
        ward.erase("al\udcefce")
