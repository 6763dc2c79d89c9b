import contextlib
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError
from featurestore.models.training import train
from featurestore.workflows.cron import next_time
from featurestore.workflows.job_file import load_job
from featurestore.workflows.run import run_job
from featurestore.workflows.schedule import Scheduled, follow_schedules


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


class FakeClock:
    """Time passes only by sleeping, and Ctrl-C comes at `end`."""

    def __init__(self, start, end):
        self.time, self.end = utc(start), utc(end)

    def now(self):
        return self.time

    def sleep(self, seconds):
        self.time += timedelta(seconds=seconds)
        if self.time >= self.end:
            raise KeyboardInterrupt


def follow(clinic, clock, before_each=lambda: None):
    def run(scheduled):
        before_each()
        with contextlib.suppress(MemoryError):  # In earnest, it would end only the child process.
            run_job(scheduled.job, scheduled.store, if_due=True, now=clock.now)

    follow_schedules([Scheduled(load_job(clinic.job), clinic.store.path)], clock, run)
    return clinic.store.runs()[::-1]


def test_five_nights_and_the_one_after(clinic, monkeypatch):
    def crash(*_arguments):
        raise MemoryError

    def more_data_and_a_crash():
        clinic.record(9)
        monkeypatch.setattr(train, "fit", crash)

    days = iter(
        [
            lambda: clinic.record(30, ("normal", "af")),
            lambda: None,
            lambda: clinic.record(120),
            lambda: clinic.record(240, scrambled=True),
            more_data_and_a_crash,
            monkeypatch.undo,
        ]
    )
    serving = []

    def day():
        if clinic.labels:
            serving.append(clinic.champion)
        next(days)()

    # The clocks go forward in the third night, which has no 02:30.
    runs = follow(clinic, FakeClock("2027-03-25 12:00", "2027-03-31 12:00"), day)

    times = ["26 01:30", "27 01:30", "28 01:00", "29 00:30", "30 00:30", "31 00:30"]
    assert [run.started_at for run in runs] == [utc(f"2027-03-{time}") for time in times]
    assert [run.status for run in runs[:5]] == ["done", "done", "done", "refused", "failed"]
    assert serving == [1, 1, 2, 2, 2]
    trained = [step.status for run in runs for step in run.steps if step.name == "train"]
    assert trained == ["done", "skipped", "done", "done", "failed", "done"]
    assert runs[5].version is not None
    _, better, worse, _ = clinic.store.models("rhythm")
    assert better.verdict.figures["score"] > better.verdict.figures["champion_score"]
    assert worse.verdict.figures["score"] < worse.verdict.figures["champion_score"]


def test_after_downtime_it_runs_once(clinic):
    clinic.record(30)
    follow(clinic, FakeClock("2027-01-01 12:00", "2027-01-02 12:00"))
    runs = follow(clinic, FakeClock("2027-01-09 12:00", "2027-01-10 12:00"))
    times = ["02 01:30", "09 12:00", "10 01:30"]
    assert [run.started_at for run in runs] == [utc(f"2027-01-{time}") for time in times]


def test_a_second_scheduler_does_not_repeat_a_run(clinic):
    clinic.record(30)
    job = load_job(clinic.job)
    first = run_job(job, clinic.store.path, if_due=True, now=lambda: utc("2027-01-02 01:30"))
    second = run_job(job, clinic.store.path, if_due=True, now=lambda: utc("2027-01-02 01:31"))
    assert (first.number, second) == (1, None)


def test_a_run_that_cannot_start_does_not_end_the_schedule(clinic):
    clock, attempts = FakeClock("2027-01-01 12:00", "2027-01-04 12:00"), []

    def fail(_scheduled):
        attempts.append(clock.now().day)
        raise FeatureStoreError("The store is out of reach.")

    follow_schedules([Scheduled(load_job(clinic.job), clinic.store.path)], clock, fail)
    assert attempts == [2, 3, 4]


@pytest.mark.parametrize(
    ("expression", "after", "expected"),
    [
        ("30 2 * * *", "2026-10-24 12:00", "2026-10-25 00:30"),
        # 02:30 comes twice that night, and the job runs once.
        ("30 2 * * *", "2026-10-25 00:30", "2026-10-26 01:30"),
        ("30 2 * * *", "2026-10-25 01:10", "2026-10-26 01:30"),
        ("@hourly", "2026-10-25 00:00", "2026-10-25 01:00"),
        ("0 4 * * sun", "2026-12-21 00:00", "2026-12-27 03:00"),
    ],
)
def test_next_time_in_berlin(expression, after, expected):
    assert next_time(expression, "Europe/Berlin", utc(after)) == utc(expected)


def test_jobs_that_cannot_be_scheduled_are_refused_at_once(clinic):
    with pytest.raises(UsageError, match="both named 'nightly'"):
        clinic.store.schedule([clinic.job, clinic.job])
    clinic.job.write_text('[source]\npath = "recordings"')
    with pytest.raises(UsageError, match="has no schedule"):
        clinic.store.schedule(clinic.job)


def test_on_the_real_clock_it_outlives_a_crash_and_ends_on_sigterm(clinic):
    clinic.record(3)
    (clinic.folder / "fatal.py").write_text(
        "import os, pathlib, time\n"
        "folder = pathlib.Path(__file__).parent\n"
        "run = len(list(folder.glob('store/jobs/nightly/runs/*.json')))\n"
        "if run == 1:\n"
        "    os.kill(os.getpid(), 9)\n"
        "if run == 3:\n"
        "    (folder / 'waiting').touch()\n"
        "    while True:\n"
        "        time.sleep(0.05)\n"
        "import featurestore\n"
        "@featurestore.feature_set\n"
        "def length(segment):\n"
        "    return {'length_s': segment.duration_s}\n"
    )
    clinic.job.write_text(
        'store = "store"\nskip = "report"\n[source]\npath = "recordings"\n[cluster]\nworkers = 0\n'
        '[features]\nsets = "length"\nmodules = "fatal.py"\n[schedule]\ncron = "* * * * * *"'
    )

    waiting = clinic.folder / "waiting"
    arguments = [sys.executable, "-m", "featurestore", "schedule", clinic.job]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as scheduler:
        deadline = time.monotonic() + 300
        while not waiting.exists() and time.monotonic() < deadline and scheduler.poll() is None:
            time.sleep(0.05)
        scheduler.send_signal(signal.SIGTERM)
        errors = scheduler.communicate()[1]

    history = [run.status for run in clinic.store.runs()[::-1]]
    assert history == ["failed", "done", "interrupted"], errors
    assert scheduler.returncode == 0
    assert "Traceback" not in errors


def test_a_six_field_cron_line_is_warned_of_with_its_next_runs(clinic):
    clinic.job.write_text('[source]\npath = "recordings"\n[schedule]\ncron = "30 2 * * * *"')
    with pytest.warns(FeatureStoreWarning, match=r"six fields.*(:02:30 UTC.*){3}give five"):
        load_job(clinic.job)
