"""Calling a job's command when a run fails, a model is refused or the data drifts."""

import json
import subprocess
import warnings
from dataclasses import asdict
from datetime import datetime

from featurestore.errors import FeatureStoreWarning
from featurestore.workflows.job import Event, Job
from featurestore.workflows.runs import Run

# Enough to send a mail. A command that hangs must not hold up the job's next run.
TIMEOUT_S = 120
STANDARD_ERROR = 2


def notify(job: Job, store: str, event: Event, message: str, run: Run | None) -> None:
    """Call the command, in the job file's folder and with no shell. Its failure is a warning.

    There is no `run` where the store could not be opened.
    """
    if job.notify is None or event not in job.notify.on:
        return
    details = asdict(run) if run else None
    news = {"event": event, "job": job.name, "store": store, "message": message, "run": details}
    try:
        subprocess.run(
            job.notify.command,
            input=json.dumps(news, default=datetime.isoformat).encode() + b"\n",
            stdout=STANDARD_ERROR,
            cwd=job.file.parent,
            timeout=TIMEOUT_S,
            check=True,
        )
    except (OSError, subprocess.SubprocessError) as error:
        cause = error.strerror if isinstance(error, OSError) else _outcome(error)
        warnings.warn(
            f"{job.file}: the [notify] command {job.notify.command[0]} failed ({cause}), "
            f"so nobody was told of this {event}; try it by hand.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _outcome(error: subprocess.SubprocessError) -> str:
    """Say how the command ended without quoting its arguments, which may hold a token."""
    if isinstance(error, subprocess.CalledProcessError):
        return f"exit status {error.returncode}"
    return f"no answer in {TIMEOUT_S} s"
