"""The program of a supervised child: it takes requests from its parent until that is gone.

Requests and replies are pickles on standard input and output.
"""

import contextlib
import ctypes
import gc
import logging
import mmap
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

import cloudpickle

from featurestore.errors import FeatureStoreError, FeatureStoreWarning
from featurestore.execution.heartbeat import STATE_BYTES, Crash, Heartbeat

_PR_SET_PDEATHSIG = 1

logger = logging.getLogger("featurestore")


class Prepare(NamedTuple):
    """A request to call a function of no arguments, such as one that imports and compiles."""

    function: bytes


class Work(NamedTuple):
    """A request to run a task on a partition. `task` is None while it stays the same."""

    task: bytes | None
    partition: bytes
    crashes: Mapping[int, Crash]


class Reply(NamedTuple):
    """What a request returned or raised, as a pickle that only the driver needs to open.

    `notices` are our own warnings (level None) and log messages, which the user should hear.
    """

    raised: bool
    content: bytes
    notices: Sequence[tuple[int | None, str]] = ()

    def unpack(self) -> Any:
        """Give the notices; then return what was returned, or raise what was raised."""
        for level, message in self.notices:
            if level is None:
                warnings.warn(message, FeatureStoreWarning, stacklevel=2)
            else:
                logger.log(level, "%s", message)
        if self.raised:
            raise pickle.loads(self.content)
        return pickle.loads(self.content)


class _Notices(logging.Handler):
    """Collects, from its making on, what the process has to tell the user."""

    def __init__(self) -> None:
        super().__init__()
        self._notices: list[tuple[int | None, str]] = []
        self._show_other = warnings.showwarning
        warnings.showwarning = self._show
        warnings.simplefilter("always", FeatureStoreWarning)
        logger.addHandler(self)
        logger.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        self._notices.append((record.levelno, record.getMessage()))

    def take(self) -> list[tuple[int | None, str]]:
        notices, self._notices = self._notices, []
        return list(dict.fromkeys(notices))

    def _show(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, FeatureStoreWarning):
            self._notices.append((None, str(message)))
        else:
            self._show_other(message, category, *where, **more)


class _Server:
    def __init__(self, memory: mmap.mmap) -> None:
        self._memory = memory
        self._notices = _Notices()
        self._task: Callable[[Any, Heartbeat], Any]

    def answer(self, request: Prepare | Work) -> Reply:
        try:
            return Reply(False, cloudpickle.dumps(self._carry_out(request)), self._notices.take())
        except Exception as error:
            return Reply(True, _pickled_error(error), self._notices.take())

    def _carry_out(self, request: Prepare | Work) -> Any:
        if isinstance(request, Prepare):
            # Imports make a million objects that live to the end: collecting them is in vain.
            gc.disable()
            try:
                return pickle.loads(request.function)()
            finally:
                gc.freeze()
                gc.enable()
        if request.task is not None:
            self._task = pickle.loads(request.task)
        heartbeat = Heartbeat(request.crashes, self._memory)
        try:
            return self._task(pickle.loads(request.partition), heartbeat)
        finally:
            heartbeat.rest()


def _pickled_error(error: Exception) -> bytes:
    if not isinstance(error, FeatureStoreError | OSError):
        error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    with contextlib.suppress(Exception):
        content = cloudpickle.dumps(error)
        pickle.loads(content)
        return content
    return pickle.dumps(RuntimeError("".join(traceback.format_exception(error))))


def _take_standard_streams() -> tuple[BinaryIO, BinaryIO]:
    """Keep the pipes to the parent for ourselves, so that a task's `print` can't disturb them."""
    requests, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return requests, replies


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[Prepare | Work]") -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def serve(heartbeat_path: str, idle_s: str) -> None:
    """Answer requests, and show progress in the file that the parent has mapped."""
    # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # `_listen` notices a dead parent too, but not while compiled code holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    with open(heartbeat_path, "r+b") as file:
        server = _Server(mmap.mmap(file.fileno(), STATE_BYTES))
    with contextlib.suppress(OSError):
        os.unlink(heartbeat_path)
    requests, replies = _take_standard_streams()
    inbox: queue.SimpleQueue[Prepare | Work] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    with contextlib.suppress(queue.Empty, BrokenPipeError):
        while True:
            pickle.dump(server.answer(inbox.get(timeout=float(idle_s) or None)), replies)
            replies.flush()
    os._exit(0)
