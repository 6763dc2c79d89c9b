"""One run of a job: under the job's lock, written to the history, and told to whoever asked."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import TypeAlias

from featurestore.datasets.catalog import create_catalog
from featurestore.errors import FeatureStoreError, NotFoundError, ReadError, StoreError, UsageError
from featurestore.extraction.results import Progress
from featurestore.store.catalog import Catalog
from featurestore.workflows.job import Event, Job
from featurestore.workflows.lock import JobBusyError, job_lock
from featurestore.workflows.notify import notify
from featurestore.workflows.runs import Run, RunStatus, Step, last_run, save_run
from featurestore.workflows.steps import Steps

Now: TypeAlias = Callable[[], datetime]

logger = logging.getLogger("featurestore")

EVENT_OF_STATUS: dict[str, Event] = {"refused": "refusal", "alarm": "drift"}
LOG_LEVELS = {"skipped": logging.DEBUG, "done": logging.INFO}
# What the history says in place of an error's text.
CAUSES = {
    ReadError: "A source or a label file could not be read.",
    StoreError: "The store could not be read or written.",
    NotFoundError: "Something that the job names does not exist.",
    UsageError: "An option of the job does not fit the store.",
    FeatureStoreError: "The data did not allow it; the run's output says why.",
    MemoryError: "The memory ran out.",
}


def utc_now() -> datetime:
    """Return the time by the real clock."""
    return datetime.now(UTC)


def run_job(
    job: Job,
    store: str,
    *,
    if_due: bool = False,
    progress: Progress | None = None,
    now: Now = utc_now,
) -> Run | None:
    """Take the job's steps, and return the run; None if `if_due` and its time hasn't come.

    Each step commits its own result and finds out from the store what is left to do, so a run
    after a crash goes on from there. An error is recorded, notified and raised.
    """
    schedule = job.required_schedule if if_due else None
    with contextlib.ExitStack() as held:
        try:
            catalog = create_catalog(store, group=job.group)
            held.enter_context(job_lock(catalog, job.name))
            previous = close_dead_run(job, catalog)
        except (FeatureStoreError, OSError) as error:
            if not isinstance(error, JobBusyError):
                notify(job, store, "failure", str(error), None)
            raise
        if schedule and previous and schedule.next_time(previous.started_at) > now():
            return None
        run = Run(job.name, previous.number + 1 if previous else 1, "running", now())
        return _take_steps(Steps(job, catalog, previous, progress), run, now)


def close_dead_run(job: Job, catalog: Catalog) -> Run | None:
    """Return the job's last run, marked as failed if its process died. Needs the job's lock."""
    run = last_run(catalog, job.name)
    if run is not None and run.status == "running":
        run = replace(run, status="failed")
        save_run(catalog, run)
        message = f"Run {run.number} of {job.name} was killed, or its process crashed."
        logger.warning(message)
        notify(job, catalog.path, "failure", message, run)
    return run


def _take_steps(steps: Steps, run: Run, now: Now) -> Run:
    job, catalog = steps.job, steps.catalog
    try:
        save_run(catalog, run)
        for step in steps:
            level = LOG_LEVELS.get(step.status, logging.WARNING)
            logger.log(level, "%s %s: %s. %s", step.name, step.of, step.status, step.detail)
            run = replace(
                run,
                steps=(*run.steps, step),
                failed=steps.failed_recordings,
                failures=tuple(steps.failures),
            )
            save_run(catalog, run)
            if event := EVENT_OF_STATUS.get(step.status):
                notify(job, catalog.path, event, step.detail, run)
        refused = any(step.status == "refused" for step in run.steps)
        status: RunStatus = "refused" if refused else "done"
        run = replace(run, status=status, ended_at=now(), version=catalog.version())
        save_run(catalog, run)
    except KeyboardInterrupt:
        save_run(catalog, replace(run, status="interrupted", ended_at=now()))
        raise
    except Exception as error:
        failure = Step(*steps.current, "failed", _cause(error))
        run = replace(run, status="failed", ended_at=now(), steps=(*run.steps, failure))
        # Before saving, since a store that can't be written is a failure worth hearing of.
        notify(job, catalog.path, "failure", str(error) or failure.detail, run)
        save_run(catalog, run)
        raise
    return run


def _cause(error: Exception) -> str:
    known = (cause for kind, cause in CAUSES.items() if isinstance(error, kind))
    return next(known, f"It raised {type(error).__name__}; the run's output says where.")
