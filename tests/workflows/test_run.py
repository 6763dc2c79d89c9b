import contextlib
import errno
import fcntl
import os
import re
import subprocess
import sys
import unicodedata
from dataclasses import replace
from datetime import datetime

import pytest

import featurestore
from featurestore.errors import FeatureStoreWarning, ReadError
from featurestore.store.catalog import Catalog
from featurestore.workflows import lock
from featurestore.workflows.lock import JobBusyError, job_lock
from featurestore.workflows.runs import save_run


@pytest.fixture
def held():
    """Keep a lock until the test ends, as a run that died would."""
    with contextlib.ExitStack() as stack:
        yield stack


def statuses(run):
    return {step.name: step.status for step in run.steps}


def test_a_first_run_takes_every_step_and_a_second_none(clinic):
    clinic.write_job()
    clinic.record(60)
    first, second = clinic.run(), clinic.run()

    names = ["extract", "label", "train", "gate", "drift", "score", "report"]
    assert statuses(first) == dict.fromkeys(names, "done")
    assert statuses(second) == dict.fromkeys(names, "skipped")
    assert second.version == first.version
    assert len(clinic.store.read("predictions")) == 60
    assert "Model rhythm" in (clinic.folder / "nightly.html").read_text()
    assert clinic.store.runs() == [second, first]
    with pytest.raises(featurestore.FeatureStoreError, match="--limit must be 1 or more"):
        clinic.store.runs(limit=-1)


def test_a_corrected_label_retrains_and_extracts_nothing(clinic):
    clinic.record(60)
    clinic.run()
    clinic.labels["visit0000"] = "O"
    clinic.record(0)

    taken = statuses(clinic.run())
    assert (taken["extract"], taken["label"], taken["train"]) == ("skipped", "done", "done")


def test_a_refusal_has_its_own_status_and_is_judged_again_under_new_rules(clinic, command):
    clinic.record(60, scrambled=True)
    clinic.write_job('skip = "report"', "[gate]\nfloor = 0.99")

    assert command("run", clinic.job).status == 4
    assert "below its floor of 0.99" in command("runs", clinic.job).out
    assert [news["event"] for news in clinic.news] == ["refusal"]
    assert "predictions" not in [table.name for table in clinic.store.tables()]
    assert command("run", clinic.job).status == 0

    clinic.write_job('skip = "report"')
    assert statuses(clinic.run())["gate"] == "done"
    assert clinic.champion == 1


def test_a_first_version_must_match_the_unpromoted_one_that_is_in_use(clinic):
    clinic.record(60)
    job = clinic.job.read_text()
    labels = clinic.folder / "labels.csv"
    featurestore.extract(
        clinic.folder / "recordings", clinic.store, labels=labels, features="hrv,af", workers=0
    )
    featurestore.train("rhythm", clinic.store, holdout=0.3, parameters={"trees": 30})

    clinic.job.write_text(job.replace("trees = 30", "trees = 1, min_gain_to_split = 1000"))
    run = clinic.run()
    assert run.status == "refused"
    assert "below rhythm@1's" in clinic.store.models("rhythm@2")[0].verdict.reasons[0]
    assert featurestore.evaluate("rhythm", clinic.store).model == "rhythm@1"

    as_by_hand = "parameters = { trees = 30 }\nmax_rows = 999"
    clinic.job.write_text(re.sub("parameters = .*", as_by_hand, job))
    clinic.run()
    assert clinic.store.models("rhythm@champion")[0].verdict.figures["against"] == 1


def test_the_gate_does_not_undo_a_rollback(clinic):
    clinic.record(30, ("normal", "af"))
    clinic.run()
    clinic.record(120)
    clinic.run()
    assert clinic.champion == 2

    clinic.store.promote("rhythm@1")
    clinic.run()
    assert clinic.champion == 1


def test_a_changed_gain_raises_the_alarm_once_and_the_same_data_none(clinic):
    clinic.record(120)
    clinic.run()
    clinic.write_job('skip = ["train", "report"]')

    clinic.record(60)
    assert statuses(clinic.run())["drift"] == "done"
    clinic.record(6, gain=2.5)
    assert statuses(clinic.run())["drift"] == "skipped"
    clinic.record(34, gain=2.5)
    assert statuses(clinic.run())["drift"] == "alarm"
    assert statuses(clinic.run())["drift"] == "skipped"

    (news,) = clinic.news
    assert news["event"] == "drift"
    assert news["message"].startswith("40 new recordings")
    assert "_mv" in news["message"]


def test_upkeep_starts_no_training_and_an_erasure_or_a_drop_does(clinic):
    def trained():
        return statuses(clinic.run())["train"] == "done"

    clinic.record(45)
    first = clinic.run()
    clinic.store.compact()
    clinic.store.vacuum(keep_days=0)
    assert not trained()
    clinic.store.drop("dataset", "recordings")
    clinic.store.restore(clinic.store.log()[1].version)
    assert not trained()
    clinic.store.erase(subject="patient-0001")
    assert trained()
    clinic.store.drop("model", "rhythm")
    assert trained()
    assert (first.status, clinic.champion) == ("done", 1)


def test_a_champion_that_erasure_deleted_is_replaced(clinic):
    clinic.record(15)
    job = clinic.job.read_text().replace('["hrv", "af"]', '"waveform"')
    clinic.job.write_text(re.sub("parameters = .*", 'learner = "knn-dtw"', job))
    clinic.run()
    trained = clinic.store.read("splits", where="side = 'train'")
    clinic.store.erase(subject=trained["subject_id"][0].as_py())
    picture = clinic.store.plot(trained["record_id"][1].as_py(), duration=2)
    assert not any("Predicted" in axes.get_title("left") for axes in picture.axes)

    assert clinic.run().status == "done"
    assert clinic.champion == 2


def test_another_labelled_dataset_in_the_store_does_not_concern_the_job(clinic):
    clinic.record(30)
    clinic.run()
    recordings, labels = clinic.folder / "recordings", clinic.folder / "labels.csv"
    featurestore.extract(
        recordings, clinic.store, dataset="other", labels=labels, features="hrv", workers=0
    )
    assert statuses(clinic.run())["train"] == "skipped"


def test_a_store_that_cannot_be_opened_is_told_of(clinic):
    (clinic.folder / "store").write_text("a file")
    with pytest.raises(featurestore.FeatureStoreError):
        clinic.run()
    assert [(news["event"], news["run"]) for news in clinic.news] == [("failure", None)]


def test_unread_recordings_give_status_3(clinic, command):
    clinic.record(60)
    (clinic.folder / "recordings" / "visit0003.dat").write_bytes(b"")
    outcome = command("run", clinic.job, "--json")
    assert (outcome.status, outcome.json["status"], outcome.json["failed"]) == (3, "done", 1)


def test_a_failure_is_told_in_full_but_recorded_without_ids(clinic):
    clinic.record(6)
    labels = "record_id,label,subject_id\nvisit0001,N,ann\nvisit0001,N,bob\n"
    (clinic.folder / "labels.csv").write_text(labels)
    with pytest.raises(featurestore.FeatureStoreError, match="visit0001"):
        clinic.run()

    assert "visit0001" in clinic.news[0]["message"]
    (run,) = clinic.store.runs("nightly")
    assert (run.status, run.steps[-1].name) == ("failed", "extract")
    with pytest.raises(featurestore.FeatureStoreError, match="did you mean 'nightly'"):
        clinic.store.runs("nighty")
    history = (clinic.folder / "store" / "jobs").rglob("*.json")
    assert not any("visit" in file.read_text() for file in history)


def test_a_run_whose_process_died_is_reported_by_the_next(clinic):
    clinic.record(60)
    run = clinic.run()
    save_run(Catalog.open(clinic.store.path), replace(run, status="running", ended_at=None))
    clinic.run()

    assert [run.status for run in clinic.store.runs()] == ["done", "failed"]
    assert "was killed" in clinic.news[0]["message"]


def test_a_notify_command_that_fails_is_a_warning(clinic):
    clinic.job.write_text('[source]\npath = "absent"\n[notify]\ncommand = ["./no-such-program"]')
    with pytest.warns(FeatureStoreWarning, match="nobody was told"), pytest.raises(ReadError):
        clinic.run()


def test_the_store_option_outranks_the_job(clinic, command, tmp_path):
    clinic.record(6)
    clinic.job.write_text('store = "a"\n[source]\npath = "recordings"\n[cluster]\nworkers = 0')
    assert command("run", clinic.job, "--store", tmp_path / "b").status == 0
    assert (tmp_path / "b").exists()
    assert not (tmp_path / "a").exists()


def test_a_second_process_cannot_run_the_job_until_the_first_has_died(clinic, command):
    clinic.record(60)
    catalog = Catalog.create(clinic.store.path)
    holding = f"""
from featurestore.store.catalog import Catalog
from featurestore.workflows.lock import job_lock
with job_lock(Catalog.open({catalog.path!r}), "nightly"):
    print(flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding], **pipes) as holder:
        holder.stdout.readline()
        refused = command("run", clinic.job)
        holder.kill()

    assert (refused.status, "running already" in refused.err) == (1, True)
    assert clinic.run().number == 1


def test_in_a_bucket_a_claim_excludes_others_until_it_ends_or_expires(bucket, held, monkeypatch):
    catalog = Catalog.create(f"{bucket}/store")
    with job_lock(catalog, "a"), job_lock(catalog, "b"), pytest.raises(JobBusyError):
        job_lock(catalog, "a").__enter__()

    held.enter_context(job_lock(catalog, "a"))
    later = lock.time.time() + lock.CLAIM_S + 1
    monkeypatch.setattr(lock, "time", type("Later", (), {"time": lambda: later}))
    with job_lock(catalog, "a"):
        assert len(catalog.storage.list("jobs/a/claims/")) == 3


def test_a_job_runs_on_a_store_in_a_bucket(clinic, bucket):
    clinic.record(60)
    store = featurestore.Store(f"{bucket}/store")
    assert store.run(clinic.job).status == "done"
    assert store.models("rhythm@champion")[0].verdict.passed
    assert [run.number for run in store.runs()] == [1]


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_dead_run_on_another_node_is_outwaited_and_told_of(
    clinic, held, monkeypatch, number
):
    def no_flock(*_arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    clinic.record(3)
    clinic.write_job('skip = "report"')
    clinic.job.write_text(re.sub(r"\[model\][^[]*", "", clinic.job.read_text()))
    run, catalog = clinic.run(), Catalog.open(clinic.store.path)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lock.socket, "gethostname", lambda: "another-node")
        held.enter_context(job_lock(catalog, "nightly"))
    save_run(catalog, replace(run, status="running", ended_at=None))
    with pytest.raises(JobBusyError, match="its claim ends in 10 minutes"):
        clinic.run()

    later = lock.time.time() + lock.CLAIM_S + 1
    monkeypatch.setattr(lock, "time", type("Later", (), {"time": lambda: later}))
    assert clinic.run().status == "done"
    assert "was killed" in clinic.news[0]["message"]


def test_a_scheduler_does_not_wait_for_the_claim_of_a_child_that_it_saw_die(bucket, held):
    catalog = Catalog.create(f"{bucket}/store")
    held.enter_context(job_lock(catalog, "a"))
    with pytest.raises(JobBusyError):
        job_lock(catalog, "a", dead_process=os.getpid() + 1).__enter__()
    with job_lock(catalog, "a", dead_process=os.getpid()):
        assert len(catalog.storage.list("jobs/a/claims/")) == 2


def test_the_log_has_times_the_first_failures_and_both_outcomes(clinic, command):
    clinic.record(60, scrambled=True)
    clinic.write_job('skip = "report"', "[gate]\nfloor = 0.99")
    for number in range(7):
        (clinic.folder / "recordings" / f"visit{number:04}.dat").write_bytes(b"")
    outcome = command("run", clinic.job, "--json")

    assert (outcome.status, outcome.json["status"], outcome.json["failed"]) == (4, "refused", 7)
    assert "visit0000.dat" in outcome.json["failures"][0]["error"]
    assert all(datetime.fromisoformat(line.split()[0]).tzinfo for line in outcome.err.splitlines())
    assert len(re.findall(r"visit\d+ failed: .*\.dat", outcome.err)) == 5
    assert "2 more failures" in outcome.err
    assert "The gate refused rhythm. 7 recordings failed." in outcome.err
    history = (clinic.folder / "store" / "jobs").rglob("*.json")
    assert not any("visit" in file.read_text() for file in history)

    quiet = command("run", clinic.job, "--quiet")
    assert (quiet.status, quiet.out, "7 recordings failed" in quiet.err) == (3, "", True)


def test_with_nothing_to_do_the_log_gets_one_line_or_with_quiet_none(clinic, command):
    clinic.record(60)
    first = command("run", clinic.job, "--quiet")
    assert (first.status, first.out + first.err) == (0, "")
    second = command("run", clinic.job)
    (line,) = (second.out + second.err).splitlines()
    assert re.fullmatch(r"\S+ nightly, run 2: done\. There was nothing to do\. .*", line)
    assert not command("runs", clinic.job).out[0].isdigit()


@pytest.mark.parametrize("name", ["nočná-úloha", "रात्रि"])
def test_a_job_is_the_same_however_its_accents_are_spelled(clinic, name):
    clinic.record(1)
    spellings = [unicodedata.normalize(form, name) for form in ("NFD", "NFC")]
    for spelling in spellings:
        job = clinic.folder / f"{spelling}.toml"
        job.write_text('skip = "report"\n[source]\npath = "recordings"\n[cluster]\nworkers = 0')
        clinic.store.run(job)
    assert [run.number for run in clinic.store.runs(spellings[0])] == [2, 1]
