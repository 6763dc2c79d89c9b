"""Counting what became of recordings. Only the first few of anything are kept, so counts are small.

Workers count their partitions, and the driver adds the counts up.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from featurestore.datasets.records import Attempt, by_set
from featurestore.errors import MOST_REPORTED, FeatureStoreWarning, counted, listed
from featurestore.extraction.results import Failure
from featurestore.features.framework.status import Status

EXAMPLES = 3


@dataclass
class Notes:
    """Remarks on how files were read, each with a count of its recordings and the first few."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, note: str, record_id: str) -> None:
        """Count a remark on one recording."""
        self.counts[note] += 1
        if self.counts[note] <= EXAMPLES:
            self.examples.setdefault(note, []).append(record_id)

    def update(self, other: Notes) -> None:
        """Add the remarks on other recordings."""
        self.counts.update(other.counts)
        for note, record_ids in other.examples.items():
            self.examples[note] = sorted([*self.examples.get(note, ()), *record_ids])[:EXAMPLES]

    def warn(self) -> None:
        """Give each remark once."""
        for note, count in self.counts.most_common():
            examples = self.examples[note]
            which = listed(examples) + (", ..." if count > len(examples) else "")
            message = f"{counted(count, 'recording')} ({which}): {note}"
            warnings.warn(message, FeatureStoreWarning, stacklevel=2)


@dataclass
class RunCounts:
    """Counts of attempts, most of them as `ExtractResult` describes them.

    Attributes:
        with_unused_leads: Recordings that have more leads than were read.
        uncut: Recordings that the length of a segment has no bearing on.
    """

    attempted: int = 0
    extracted: int = 0
    failed: int = 0
    unusable: int = 0
    with_unused_leads: int = 0
    uncut: int = 0
    unusable_reasons: Counter[str] = field(default_factory=Counter)
    failed_sets: Counter[str] = field(default_factory=Counter)
    failures: list[Failure] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)

    def add(self, attempts: Iterable[Attempt]) -> None:
        """Count the attempts."""
        for attempt in attempts:
            record = attempt.record
            self.attempted += 1
            if attempt.gave_rows:
                self.extracted += 1
                self.unusable += record.status == Status.UNUSABLE
            elif record.status == Status.FAILED or record.set_errors:
                self.failed += 1
            if record.error:
                self._report([Failure(record.record_id, record.error)])
            for name, error in by_set(record.set_errors).items():
                self.failed_sets[name] += 1
                self._report([Failure(record.record_id, error, name)])

    def update(self, other: RunCounts) -> None:
        """Add the counts of other attempts."""
        self.attempted += other.attempted
        self.extracted += other.extracted
        self.failed += other.failed
        self.unusable += other.unusable
        self.with_unused_leads += other.with_unused_leads
        self.uncut += other.uncut
        self.unusable_reasons.update(other.unusable_reasons)
        self.failed_sets.update(other.failed_sets)
        self.notes.update(other.notes)
        self._report(other.failures)

    def _report(self, failures: list[Failure]) -> None:
        self.failures += failures[: MOST_REPORTED - len(self.failures)]
