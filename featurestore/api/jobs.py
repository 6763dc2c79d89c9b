"""Jobs that run unattended."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from featurestore.api.base import PathLike, StoreBase, open_catalog, store_path
from featurestore.arguments import checks_types
from featurestore.errors import NotFoundError, unknown

if TYPE_CHECKING:
    from featurestore.models.evaluation.drift import Drift
    from featurestore.workflows.job import Job
    from featurestore.workflows.runs import Run


class Jobs(StoreBase):
    """Jobs that run unattended. A `Store()` with no path runs each on the store that it names."""

    @checks_types
    def run(
        self,
        job: PathLike,
        *,
        if_due: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> Run | None:
        """Run a job file once: extract, label, train, gate, check drift, score and report.

        A refusal by the gate is a `status` of the run that is returned; a failure is raised.

        Args:
            job: The TOML file.
            if_due: Do nothing, and return None, unless a time of the job's schedule has come
                since its last run began.
            progress: Called with the number of recordings extracted, and of all to extract.
        """
        from featurestore.workflows.job_file import load_job
        from featurestore.workflows.run import run_job

        loaded = load_job(job)
        return run_job(loaded, self._store_of(loaded), if_due=if_due, progress=progress)

    @checks_types
    def schedule(self, jobs: PathLike | Sequence[PathLike], *, quiet: bool = False) -> None:
        """Run job files at the times that they name. Return only on SIGTERM or Ctrl-C.

        With `quiet`, the runs print only warnings and errors.
        """
        from featurestore.workflows.job_file import load_job
        from featurestore.workflows.schedule import Scheduled, follow_schedules

        files = [jobs] if isinstance(jobs, str | os.PathLike) else jobs
        loaded = map(load_job, files)
        follow_schedules([Scheduled(job, self._store_of(job), quiet) for job in loaded])

    @checks_types
    def runs(self, job: PathLike | None = None, *, limit: int | None = None) -> list[Run]:
        """Return the runs of all jobs, or of one by its name or its file, newest first."""
        from featurestore.workflows.job import job_name
        from featurestore.workflows.job_file import load_job
        from featurestore.workflows.runs import load_runs

        if job is not None and os.fspath(job).endswith(".toml"):
            loaded = load_job(job)
            return load_runs(open_catalog(self._store_of(loaded)), loaded.name, limit)
        name = job_name(os.fspath(job)) if job else None
        found = load_runs(self._catalog, name, limit)
        if name and not found:
            known = {run.job for run in load_runs(self._catalog, limit=1)}
            if known and name not in known:
                raise NotFoundError(unknown("run of a job named", name, known))
        return found

    @checks_types
    def drift(self, model: str, *, dataset: str | None = None, where: str | None = None) -> Drift:
        """Compare the recordings that a model didn't learn from with those that it did.

        Args:
            model: `MODEL`, `MODEL@VERSION` or `MODEL@champion`.
            dataset: Where the new recordings are; by default in the model's own dataset.
            where: An SQL condition on the view `features`, which narrows the new recordings.
        """
        from featurestore.models import registry
        from featurestore.models.evaluation.drift import check_drift

        snapshot = self._catalog.snapshot()
        return check_drift(snapshot, registry.resolve(snapshot, model), dataset, where=where)

    @staticmethod
    def template(name: str | None = None) -> str:
        """Return a ready job file or deployment example; with no name, the list of them."""
        from featurestore.workflows.templates import template_text, templates

        return template_text(name) if name else "".join(f"{known}\n" for known in templates())

    def _store_of(self, job: Job) -> str:
        return self.path if self._named or job.store is None else store_path(job.store)
