"""Counting what became of the recordings of a run, and what the user should hear of it."""

from __future__ import annotations

import collections
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from featurestore.errors import FeatureStoreWarning, counted, listed
from featurestore.extraction.records import FAILED, UNUSABLE, Attempt, by_set
from featurestore.extraction.results import MOST_REPORTED, Failure

EXAMPLES = 3


@dataclass
class Tally:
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
