"""What an extraction reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

# Called now and then with the number of recordings done and the number to do.
Progress: TypeAlias = Callable[[int, int], None]


@dataclass(frozen=True)
class Failure:
    """A recording that could not be read, or one feature set that raised on it."""

    record_id: str
    error: str
    feature_set: str | None = None


@dataclass(frozen=True)
class PassedOverFile:
    """A file that is no recording nor part of one, and why."""

    path: str
    cause: str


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
        labelled: Recordings that got a label, or another one.
        unmatched: Ids in the label file that name no recording.
        reasons: How many recordings needed work, by reason.
        failed_sets: How many recordings each feature set raised on.
        failures: The first failures, of recordings and of sets.
        dry_run: Whether the store was left as it was.
        unusable_reasons: How many segments of the extracted recordings are unusable, by reason.
        duplicates: Recordings of the dataset with the samples of another; counted by a run that
            extracts any.
        passed_over_causes: How many files were passed over, by cause.
        passed_over_files: The first of those files.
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
    unusable_reasons: dict[str, int] = field(default_factory=dict)
    duplicates: int = 0
    passed_over_causes: dict[str, int] = field(default_factory=dict)
    passed_over_files: list[PassedOverFile] = field(default_factory=list)
