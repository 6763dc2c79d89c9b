"""The row of a recording that failed: a sentence for the user, and a kind to count by."""

from featurestore.errors import ReadError
from featurestore.extraction.records import FAILED, Record
from featurestore.extraction.watch import Cause, Fault
from featurestore.features.user_code import explain
from featurestore.readers.failures import Cause as Unreadable

UNEXPECTED = "unexpected error"

REMEDIES = {
    Cause.CRASH: "check the file and any feature set of your own, then run with --retry-failed",
    Cause.MEMORY: "check the file, or run with --retry-failed and a higher --memory-limit",
    Cause.TIMEOUT: "check the file, or run with --retry-failed and a higher --timeout-s",
}


def failed(record: Record, problem: Fault | Exception) -> Record:
    """Return the record as failed. One that can bring down a process is held from later runs."""
    if isinstance(problem, MemoryError):
        problem = Fault(Cause.MEMORY, "needed more memory than there is")
    held_fingerprint = None
    if isinstance(problem, Fault):
        kind, error = problem.kind.value, describe_fault(str(record.source), problem)
        held_fingerprint = record.fingerprint
    elif isinstance(problem, ReadError):
        kind, error = str(getattr(problem, "kind", Unreadable.MALFORMED)), str(problem)
    else:
        kind = UNEXPECTED
        error = f"{record.source} raised {explain(problem)}; check the file, or report this."
    return record._replace(
        status=FAILED, error=error, error_kind=kind, held_fingerprint=held_fingerprint
    )


def describe_fault(path: str, fault: Fault) -> str:
    """Return a sentence that names the file, what it did and the remedy."""
    return f"{path} {fault.detail}; {REMEDIES[fault.kind]}."
