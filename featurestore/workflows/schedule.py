"""Running jobs at their times, until told to stop."""

import contextlib
import logging
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from featurestore.errors import FeatureStoreError, UsageError
from featurestore.execution.signals import sigterm_as_interrupt
from featurestore.store.catalog import Catalog
from featurestore.workflows.cron import in_zone
from featurestore.workflows.job import Job
from featurestore.workflows.lock import JobBusyError, job_lock
from featurestore.workflows.run import close_dead_run, utc_now
from featurestore.workflows.runs import last_run

logger = logging.getLogger("featurestore")

# The clock is read again this often, since a sleep doesn't count the time that a laptop is shut.
LONGEST_SLEEP_S = 30.0
# How long a run that was told to stop may take before it is killed: within systemd's 90 s.
STOPPING_S = 60.0


class Clock(Protocol):
    """Tells the time, and lets it pass."""

    def now(self) -> datetime:
        """Return the time, with its zone."""

    def sleep(self, seconds: float, /) -> None:
        """Return when so much time has passed."""


class RealClock:
    """The clock on the wall."""

    now = staticmethod(utc_now)
    sleep = staticmethod(time.sleep)


@dataclass(frozen=True)
class Scheduled:
    """A job, the store that it runs on, and whether its runs print only warnings and errors."""

    job: Job
    store: str
    quiet: bool = False


def run_in_child(scheduled: Scheduled) -> None:
    """Run the job in a process of its own, whose crash or memory isn't the scheduler's."""
    job, store = scheduled.job, scheduled.store
    command = [sys.executable, "-P", "-m", "featurestore", "run", str(job.file), "--store", store]
    command += ["--if-due", "--quiet"] if scheduled.quiet else ["--if-due"]
    # In a session of its own, Ctrl-C reaches the child once, through us.
    with subprocess.Popen(command, start_new_session=True) as child:
        try:
            child.wait()
        except BaseException:
            child.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(STOPPING_S)
            child.kill()
            raise
    if child.returncode < 0:
        catalog = Catalog.open(store)
        with contextlib.suppress(JobBusyError), job_lock(catalog, job.name, dead_process=child.pid):
            close_dead_run(job, catalog)


def follow_schedules(
    jobs: Sequence[Scheduled],
    clock: Clock | None = None,
    run: Callable[[Scheduled], object] = run_in_child,
) -> None:
    """Run each job when it is due, one at a time, and return on SIGTERM or Ctrl-C.

    A job is due at the first of its times after its last run began. So it runs once after
    downtime, however many times were missed; a job that never ran waits for its next time.
    """
    clock = clock or RealClock()
    _check_distinct(jobs)
    due = [_announce(each, _last_start(each) or clock.now()) for each in jobs]
    with contextlib.suppress(KeyboardInterrupt), sigterm_as_interrupt():
        while True:
            first = due.index(min(due))
            while (left_s := (due[first] - clock.now()).total_seconds()) > 0:
                clock.sleep(min(left_s, LONGEST_SLEEP_S))
            started = clock.now()
            try:
                run(jobs[first])
            except (FeatureStoreError, OSError) as error:
                logger.warning("%s: %s", jobs[first].job.name, error)
            due[first] = _announce(jobs[first], started)
    logger.info("The schedule has stopped.")


def _check_distinct(jobs: Sequence[Scheduled]) -> None:
    if not jobs:
        raise UsageError("There is nothing to schedule; name a job file.")
    seen: dict[tuple[str, str], Job] = {}
    for each in jobs:
        other = seen.setdefault((each.store, each.job.name), each.job)
        if other is not each.job:
            raise UsageError(
                f"{other.file} and {each.job.file} are both named {other.name!r}; "
                "give one another name."
            )


def _last_start(scheduled: Scheduled) -> datetime | None:
    if not Catalog.exists(scheduled.store):
        return None
    run = last_run(Catalog.open(scheduled.store), scheduled.job.name)
    return run.started_at if run else None


def _announce(scheduled: Scheduled, after: datetime) -> datetime:
    """Return when the job is next due, and say so."""
    schedule = scheduled.job.required_schedule
    due = schedule.next_time(after)
    logger.info("%s is due at %s.", scheduled.job.name, in_zone(due, schedule.timezone))
    return due
