"""What an extraction reports.

Counting what became of the recordings of a run, and what the user should hear of it.
"""

from __future__ import annotations

import collections
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from featurestore.datasets.records import FAILED, UNUSABLE, Attempt, by_set
from featurestore.errors import MOST_REPORTED, FeatureStoreWarning, counted, listed

# Called now and then with the number of recordings done and the number to do.
Progress: TypeAlias = Callable[[int, int], None]


@dataclass(frozen=True)
class Failure:
    """A recording that could not be read, or one feature set that raised on it."""

    record_id: str
    error: str
    feature_set: str | None = None


@dataclass(frozen=True)
class ExtractResult:
    """What an extraction did or, in a dry run, would do.

    Each recording of the source is counted once: as extracted, skipped or failed.

    Attributes:
        version: The store's version afterwards; the same as before if nothing changed.
        dataset: The dataset's name.
        extracted: Recordings for which rows were computed.
        skipped: Recordings that were up to date, are held, or were erased.
        failed: Recordings that were tried and gave no rows.
        unusable: Extracted recordings in which no rhythm can be measured.
        held: Skipped recordings that once crashed or hung, and wait for `retry_failed`.
        gone: Recordings of the dataset whose files are no longer in the source.
        pruned: Those of them that were removed.
        passed_over: Files that are no recordings.
        labelled: Recordings whose labels, subject or time changed.
        unmatched: Ids in the label file that name no recording.
        reasons: How many recordings needed work, by reason.
        failed_sets: How many recordings each feature set raised on.
        failures: The first failures, of recordings and of sets.
        dry_run: Whether the store was left as it was.
    """

    version: int
    dataset: str
    extracted: int = 0
    skipped: int = 0
    failed: int = 0
    unusable: int = 0
    held: int = 0
    gone: int = 0
    pruned: int = 0
    passed_over: int = 0
    labelled: int = 0
    unmatched: int = 0
    reasons: dict[str, int] = field(default_factory=dict)
    failed_sets: dict[str, int] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    dry_run: bool = False


EXAMPLES = 3


@dataclass
class RunCounts:
    """Counts of attempts. It keeps only the first few of anything, so it stays small."""

    attempted: int = 0
    extracted: int = 0
    failed: int = 0
    unusable: int = 0
    failed_sets: collections.Counter[str] = field(default_factory=collections.Counter)
    failures: list[Failure] = field(default_factory=list)
    _note_counts: collections.Counter[str] = field(default_factory=collections.Counter)
    _note_examples: dict[str, Sequence[str]] = field(default_factory=dict)

    def add(self, attempts: Iterable[Attempt]) -> None:
        """Count the attempts."""
        for attempt in attempts:
            record = attempt.record
            self.attempted += 1
            if attempt.gave_rows:
                self.extracted += 1
                self.unusable += record.status == UNUSABLE
            elif record.status == FAILED or record.set_errors:
                self.failed += 1
            if record.error:
                self._report(Failure(record.record_id, record.error))
            for name, error in by_set(record.set_errors).items():
                self.failed_sets[name] += 1
                self._report(Failure(record.record_id, error, name))

    def add_notes(self, ids_by_note: Mapping[str, Sequence[str]]) -> None:
        """Count remarks, each with the recordings that it applies to."""
        for note, record_ids in ids_by_note.items():
            self._note_counts[note] += len(record_ids)
            self._note_examples.setdefault(note, record_ids[:EXAMPLES])

    def warn(self) -> None:
        """Give each remark once."""
        for note, count in self._note_counts.most_common():
            examples = self._note_examples[note]
            which = listed(examples) + (", ..." if count > len(examples) else "")
            message = f"{counted(count, 'recording')} ({which}): {note}"
            warnings.warn(message, FeatureStoreWarning, stacklevel=2)

    def _report(self, failure: Failure) -> None:
        if len(self.failures) < MOST_REPORTED:
            self.failures.append(failure)
