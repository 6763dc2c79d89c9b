"""Predictions for uploaded files. They are read in supervised processes, and then deleted."""

import base64
import contextlib
import functools
import io
import os
import pickle
import re
import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

from featurestore.api.online.store import Answer, OnlineStore
from featurestore.api.registry import LoadedModel
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, ReadError, UsageError
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.supervisor import ProcessLimits, ProcessPool
from featurestore.features.framework.runner import Batch, Work, warm_up
from featurestore.features.framework.status import Status
from featurestore.features.registry import resolve
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.io.json_rows import json_rows

# What a clinician looks at first, by table.
MEASUREMENTS = {
    "segments": ("segment", "start_s"),
    "rhythm": (
        *("heart_rate_bpm", "pr_interval_ms", "qrs_duration_ms", "qtc_fridericia_ms"),
        "signal_quality_ratio",
    ),
    "hrv": ("rmssd_ms",),
}
REPORT_SETS = ("rhythm", "hrv", "beats")
PLOT_DPI = 130
LONGEST_NAME_BYTES = 200
# A colon would name a drive or a stream on Windows.
NOT_IN_A_NAME = re.compile(r"[\x00-\x1f:\ud800-\udfff]|^\.")


@dataclass(frozen=True)
class _Request:
    """Files that lie in a folder of their own, and what is wanted of them."""

    folder: str
    model: str
    read: ReadOptions
    labels: Mapping[str, Any] | None
    as_report: bool

    def told(self, message: object) -> str:
        """Return a message as the client is told it: without the server's folder."""
        return str(message).replace(f"{self.folder}/", "").replace(self.folder, "The upload")


class Uploads:
    """The processes that read uploads. The caller sends at most `processes` requests at once."""

    def __init__(
        self,
        store: str,
        modules: Sequence[str],
        processes: int,
        max_duration_s: float,
        timeout_s: float,
        memory_bytes: int,
    ) -> None:
        task = _Task(store, tuple(modules), max_duration_s)
        self._task = pickle.dumps(task)
        self._processes = processes
        self._limits = ProcessLimits(timeout_s, memory_bytes)
        self._pool = ProcessPool(pickle.dumps(task.prepare), idle_s=None)

    def warm_up(self) -> None:
        """Start the processes, and wait for one. Kernels are compiled here first, and so once."""
        warm_up(resolve(REPORT_SETS))
        self._pool.grow(self._processes)
        self._run(None)

    def answer(
        self,
        model: str,
        files: Sequence[tuple[str, BinaryIO]],
        read: Mapping[str, Any],
        labels: Mapping[str, Any] | None = None,
        as_report: bool = False,
    ) -> Answer:
        """Return the rows of `predict` for named files, or the report on their one recording."""
        options = ReadOptions(**read)
        with tempfile.TemporaryDirectory(prefix="featurestore-upload-") as folder:
            for name, content in files:
                _save(content, folder, name)
            return self._run(_Request(folder, model, options, labels, as_report))

    def close(self) -> None:
        """End the processes."""
        self._pool.close()

    def _run(self, request: _Request | None) -> Answer:
        return self._pool.run(self._task, pickle.dumps(request), self._limits).unpack()


@dataclass(frozen=True)
class _Task:
    """What runs in a supervised process, which follows the store by itself."""

    store: str
    modules: tuple[str, ...]
    max_duration_s: float

    def prepare(self) -> None:
        # What fails here fails again for a request, which is then told.
        with contextlib.suppress(FeatureStoreError, OSError):
            _online(self.store, self.modules).warm_up()
        warm_up(resolve(REPORT_SETS))

    def __call__(self, request: _Request | None, heartbeat: Heartbeat) -> Answer | None:
        if request is None:
            return None
        model, snapshot = _online(self.store, self.modules).model(request.model)
        if crash := heartbeat.begin(0):
            raise ReadError(f"The upload {crash.detail}; check the file, or export it again.")
        # A warning may name a recording, so it goes to the client and not to the log.
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", FeatureStoreWarning)
            try:
                content = self._content(request, model, heartbeat)
            except FeatureStoreError as error:
                raise ReadError(request.told(error)) from None
        if request.as_report:
            ours = (note for note in notes if note.category is FeatureStoreWarning)
            content["notes"] = list(dict.fromkeys(request.told(note.message) for note in ours))
        return Answer(content, snapshot.version, model.version.reference)

    def _content(self, request: _Request, model: LoadedModel, heartbeat: Heartbeat) -> Any:
        read = model.read_options(request.read)
        first = self._first_if_short_enough(request.folder, read)
        heartbeat.step()
        rows = json_rows(
            model.predict(
                request.folder,
                read.fs,
                lead=request.read.lead,
                unit=read.unit,
                labels=request.labels,
            )
        )
        if rows and all(row["status"] == Status.FAILED for row in rows):
            raise ReadError(rows[0]["error"])
        if not request.as_report:
            return rows
        if first is None or len({row["record_id"] for row in rows}) > 1:
            raise UsageError("The upload holds several recordings; a report is on one.")
        heartbeat.step()
        return {
            "predictions": rows,
            "measurements": _measurements(first, model),
            "plot": _plot(request.folder, read),
        }

    def _first_if_short_enough(self, folder: str, read: ReadOptions) -> Recording | None:
        """Return the first recording that opens. A header can claim more than its file holds."""
        source, first, duration_s = RecordingSource(folder), None, 0.0
        for entry in Listing(source, options=read):
            try:
                recording = open_recording(source, entry, read)
            except Exception:  # The prediction meets it too, and says why.
                continue
            first, duration_s = first or recording, duration_s + recording.duration_s
            if duration_s > self.max_duration_s:
                raise too_long(duration_s, self.max_duration_s)
        return first


def too_long(duration_s: float, limit_s: float) -> UsageError:
    """Return the error for more signal than a request may hold."""
    return UsageError(
        f"The request holds {duration_s:,.0f} s of signal, over the limit of {limit_s:,g} s; "
        "send less at once, or use `featurestore predict`."
    )


@functools.cache
def _online(store: str, modules: tuple[str, ...]) -> OnlineStore:
    return OnlineStore(store, modules)


def _save(content: BinaryIO, folder: str, given_name: str) -> None:
    """Write a file under the last part of its name, so that no request chooses a place."""
    name = re.split(r"[/\\]", given_name)[-1]
    if NOT_IN_A_NAME.search(name) or not 0 < len(name.encode()) <= LONGEST_NAME_BYTES:
        raise UsageError(f"{given_name!r} can't name a file; use a plain name, such as ecg.csv.")
    try:
        with open(os.path.join(folder, name), "xb") as file:
            shutil.copyfileobj(content, file)
    except FileExistsError:
        raise UsageError(f"Two files are named {name!r}; send each once.") from None


def _measurements(recording: Recording, model: LoadedModel) -> list[dict[str, Any]]:
    sets, lineage = [name for name in MEASUREMENTS if name != "segments"], model.version.lineage
    batch = Batch(resolve(sets), lineage.segment_s, lineage.split_above_s)
    (result,) = batch.compute([Work({"dataset": "", "record_id": ""}, recording)])
    if isinstance(result, Exception):
        raise result
    tables, rows = batch.take(), dict[int, dict[str, Any]]()
    empty = dict.fromkeys(name for names in MEASUREMENTS.values() for name in names)
    for table, names in MEASUREMENTS.items():
        for row in json_rows(tables[table].select(list({"segment", *names}))):
            rows[row["segment"]] = rows.get(row["segment"], empty) | row
    return list(rows.values())


def _plot(folder: str, read: ReadOptions) -> str:
    from featurestore.reports import plot
    from featurestore.reports.plot_data import find_plot_data
    from featurestore.reports.style import styled

    data = find_plot_data(None, folder, None, None, read)
    picture = io.BytesIO()
    with styled():
        plot.draw(data).savefig(picture, format="png", dpi=PLOT_DPI)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
