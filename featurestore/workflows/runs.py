"""The history of a store's job runs.

It lies beside the store's versions, so a run that changes nothing makes no version. Erasure doesn't
reach it, so it holds no record or subject id, and no error's text, which may quote one.
"""

import json
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Literal, TypeAlias

from featurestore.errors import UsageError, from_stored
from featurestore.extraction.results import Failure
from featurestore.store.catalog import Catalog

StepName: TypeAlias = Literal["extract", "label", "train", "gate", "drift", "score", "report"]
StepStatus: TypeAlias = Literal["done", "skipped", "refused", "alarm", "failed"]
RunStatus: TypeAlias = Literal["running", "done", "refused", "failed", "interrupted"]

PREFIX = "jobs/"


@dataclass(frozen=True)
class Step:
    """What one step did to one dataset or model, which `of` names."""

    name: StepName
    of: str
    status: StepStatus
    detail: str


@dataclass(frozen=True)
class Run:
    """One run of a job.

    Attributes:
        job: The job's name.
        number: 1 for the job's first run, and so on.
        status: `refused` if a gate refused a model; `interrupted` if it was told to stop.
        started_at: When it began.
        ended_at: When it ended; None while it runs, and if its process died.
        version: The store's version when it ended.
        failed: How many recordings it could not extract.
        steps: What it did, in order.
        failures: The first recordings and sets that failed. The history doesn't keep them.
    """

    job: str
    number: int
    status: RunStatus
    started_at: datetime
    ended_at: datetime | None = None
    version: int | None = None
    failed: int = 0
    steps: tuple[Step, ...] = ()
    failures: tuple[Failure, ...] = field(default=(), compare=False)


def save_run(catalog: Catalog, run: Run) -> None:
    """Add the run to the history, or replace what that says of it."""
    kept = {name: value for name, value in asdict(run).items() if name != "failures"}
    text = json.dumps(kept, default=datetime.isoformat, indent=1)
    catalog.storage.write(f"{PREFIX}{run.job}/runs/{run.number:09}.json", text.encode())


def load_runs(catalog: Catalog, job: str | None = None, limit: int | None = None) -> list[Run]:
    """Return the runs of one job or of all, newest first, and at most `limit` of each job."""
    if limit is not None and limit < 1:
        raise UsageError(f"--limit must be 1 or more, not {limit}.")
    keys_by_job: dict[str, list[str]] = {}
    for key in sorted(catalog.storage.list(f"{PREFIX}{job}/" if job else PREFIX), reverse=True):
        folder, _, name = key.partition("/runs/")
        if name.endswith(".json"):
            keys_by_job.setdefault(folder, []).append(key)
    runs = [
        _parse(catalog.storage.read(key)) for keys in keys_by_job.values() for key in keys[:limit]
    ]
    return sorted(runs, key=lambda run: (run.started_at, run.number), reverse=True)


def last_run(catalog: Catalog, job: str) -> Run | None:
    """Return the job's newest run, if it has had one."""
    return next(iter(load_runs(catalog, job, limit=1)), None)


def _parse(text: bytes) -> Run:
    fields = json.loads(text)
    for name in ("started_at", "ended_at"):
        fields[name] = fields[name] and datetime.fromisoformat(fields[name])
    fields["steps"] = tuple(from_stored(Step, step, "A job's run") for step in fields["steps"])
    return from_stored(Run, fields, "A job's run")
