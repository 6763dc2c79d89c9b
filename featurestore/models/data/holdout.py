"""The cases of a cohort that a model holds out, and folds that the user gives."""

from __future__ import annotations

import warnings

import numpy as np
import pyarrow as pa

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, counted
from featurestore.models.data import leakage
from featurestore.models.data.cohort import Cohort
from featurestore.models.data.matrix import EncodedLabels
from featurestore.models.data.splits import HOLDOUT, TRAIN, assigned, held_out
from featurestore.models.options import TrainOptions
from featurestore.models.tasks import Codes, Mask

TEST_WHERE = "--test-where"


def hold_out(
    cohort: Cohort, model: str, options: TrainOptions, up_to_version: int | None = None
) -> Mask:
    """Return which cases are the model's hold-out, after what its versions have assigned."""

    def on_side(side: str) -> Mask:
        recordings = assigned(cohort.snapshot, model, side, up_to_version=up_to_version)
        return cohort.groups.having(shared_with(cohort, recordings).any)

    groups, trained = cohort.groups.codes, on_side(TRAIN)
    if options.test_where:
        return cohort.meets(options.test_where, TEST_WHERE) & ~trained[groups]
    return held_out(cohort.group_ids, options.holdout or 0, trained, on_side(HOLDOUT))[groups]


def training_side(
    cohort: Cohort, model: str, options: TrainOptions, up_to_version: int | None = None
) -> Mask:
    """Return which cases a version may learn from; raise if `--test-where` splits a subject."""
    if not options.test_where:
        return ~hold_out(cohort, model, options, up_to_version)
    tested = cohort.meets(options.test_where, TEST_WHERE)
    if tested.all() or not tested.any():
        raise FeatureStoreError(
            f"{'Every' if tested.any() else 'No'} labelled row meets {TEST_WHERE} "
            f"{options.test_where}; try it on the view `features` with `featurestore query`."
        )
    _refuse_split_subjects(cohort, tested.astype(np.int64), TEST_WHERE)
    learned = ~cohort.groups.having(tested)[cohort.groups.codes]
    if copies := cohort.records.having(~learned & ~tested).sum():
        _warn(
            f"Leaving {counted(copies, 'recording')} out of the training: each has the same signal "
            "as a test recording, or its subject has one that does."
        )
    return learned


def given_folds(cohort: Cohort, column: str) -> Codes:
    """Return each case's fold by a column of the view; raise if that splits a subject."""
    option, values = f"--cv {column}", cohort.column(column)
    if values.null_count:
        raise FeatureStoreError(
            f"{option} gives no fold to {counted(values.null_count, 'labelled row')}; "
            f'leave those out with --where "{column} IS NOT NULL".'
        )
    folds = EncodedLabels.of(values)
    if len(folds.names) < 2:
        raise FeatureStoreError(f"{option} makes only one fold, {folds.names[0]!r}; it takes two.")
    _refuse_split_subjects(cohort, folds.codes, option)
    if joined := _count_split(cohort.groups.codes, folds.codes):
        _warn(
            f"{counted(joined, 'signal')} can be found in several folds of {option}; no fold "
            "learns from a subject who has a copy of one of its test recordings."
        )
    return folds.codes


def shared_with(cohort: Cohort, recordings: pa.Table, *versions: int) -> leakage.Overlap:
    """Return what the cases share with recordings, as those are now and were at store versions."""
    snapshot = cohort.snapshot
    if not len(recordings):
        return leakage.Overlap(*np.zeros((3, len(cohort)), bool))
    known = leakage.identities([snapshot, *map(snapshot.at, versions)], recordings)
    return leakage.overlap(snapshot, cohort.cases, known)


def _refuse_split_subjects(cohort: Cohort, folds: Codes, option: str) -> None:
    if count := _count_split(EncodedLabels.of(cohort.cases["subject_key"]).codes, folds):
        namesakes = " If datasets use one id for different people, give each its own prefix."
        raise FeatureStoreError(
            f"{option} puts {counted(count, 'subject')} on both sides of a split, which is "
            "leakage; give all the rows of a subject, else of a recording, one fold, or leave "
            "those subjects out with --where." + (namesakes if len(cohort.datasets) > 1 else "")
        )


def _count_split(members: Codes, folds: Codes) -> int:
    """Return how many members have cases in more than one fold."""
    n_folds = int(folds.max()) + 1
    return int((np.bincount(np.unique(members * n_folds + folds) // n_folds) > 1).sum())


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=3)
