"""Which subjects train and which test. Every split here keeps a subject on one side."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore.errors import FeatureStoreError, counted
from featurestore.features.framework.declaration import RECORD_KEYS, Column
from featurestore.models.options import EACH_SUBJECT, Folds
from featurestore.models.tasks import (
    MULTICLASS,
    MULTILABEL,
    Codes,
    Mask,
    Targets,
    Task,
)
from featurestore.store.snapshot import Snapshot

SPLITS = "splits"
TRAIN, HOLDOUT = "train", "holdout"
HASH_BYTES = 8
# A regression's folds are stratified by so many quantiles of its target.
VALUE_STRATA = 10


MODEL_KEYS = (
    Column("model", "The model's name.", pa.string()),
    Column("model_version", "The model's version.", pa.int32()),
)
SPLITS_SCHEMA = pa.schema(
    column.field
    for column in (
        *RECORD_KEYS,
        Column("subject_id", "Its subject when the version was trained, if known.", pa.string()),
        *MODEL_KEYS,
        Column("side", "'train' if the version learned from it, else 'holdout'.", pa.string()),
    )
)


def assigned(
    snapshot: Snapshot,
    model: str,
    side: str,
    *,
    version: int | None = None,
    up_to_version: int | None = None,
) -> pa.Table:
    """Return the recordings, with their subjects then, that a model's versions put on one side."""
    columns = ["dataset", "record_id", "subject_id"]
    # Whichever version of the store is read, what was trained on since still counts.
    newest = snapshot.at(None)
    if SPLITS not in newest.tables:
        return SPLITS_SCHEMA.empty_table().select(columns)
    return newest.sql(
        f"""SELECT DISTINCT {", ".join(columns)} FROM {SPLITS} WHERE model = ? AND side = ?
        AND model_version = coalesce(?, model_version)
        AND model_version <= coalesce(?, model_version)""",
        [model, side, version, up_to_version],
    )


def hashed_share(ids: Iterable[str], salt: str = "") -> NDArray[np.float64]:
    """Return a number in [0, 1) for each id: the same on any machine, whatever other ids exist."""
    digests = b"".join(
        hashlib.blake2b(name.encode(), digest_size=HASH_BYTES, salt=salt.encode()).digest()
        for name in ids
    )
    return np.frombuffer(digests, ">u8") / 2.0 ** (8 * HASH_BYTES)


def held_out(ids: Sequence[str], share: float, trained: Mask, tested: Mask) -> Mask:
    """Return which subjects are held out, given which earlier versions trained on and tested on.

    Having been trained on outranks having been held out, which outranks the hash of the id.
    """
    return ~trained & (tested | (hashed_share(ids) < share))


def strata(targets: Targets, task: Task) -> Codes:
    """Return what folds spread evenly: each case's class, its rarest label or its quantile."""
    if task == MULTICLASS:
        return targets.astype(np.int64)
    if task == MULTILABEL:
        return np.where(targets, targets.sum(axis=0), np.inf).argmin(axis=1)
    cuts = np.quantile(targets, np.arange(1, VALUE_STRATA) / VALUE_STRATA)
    return np.searchsorted(cuts, targets)


def assign_folds(subjects: Codes, truth: Codes, folds: Folds, seed: int) -> Codes:
    """Return each case's fold: one a subject, or K with the classes spread evenly over them.

    Subjects are shuffled, sorted by their rarest class and dealt out like cards. That is exact for
    subjects of one class, and fast for a million of them, which StratifiedGroupKFold is not.
    """
    _, subject_of_case = np.unique(subjects, return_inverse=True)
    if folds == EACH_SUBJECT:
        return subject_of_case
    n_subjects = int(subject_of_case.max()) + 1
    assert isinstance(folds, int), "a column's folds are given, not assigned"
    rarity = np.argsort(np.argsort(subjects_per_class(subjects, truth), kind="stable"))
    rarest = np.full(n_subjects, len(rarity))
    np.minimum.at(rarest, subject_of_case, rarity[truth])
    shuffled = np.random.default_rng(seed).permutation(n_subjects)
    dealt = shuffled[np.argsort(rarest[shuffled], kind="stable")]
    fold_of_subject = np.empty(n_subjects, np.int64)
    fold_of_subject[dealt] = np.arange(n_subjects) % folds
    return fold_of_subject[subject_of_case]


def subjects_per_class(subjects: Codes, truth: Codes) -> Codes:
    """Return how many subjects have a case of each class."""
    n_classes = int(truth.max()) + 1
    return np.bincount(np.unique(subjects * n_classes + truth) % n_classes)


def check_folds(subjects: Codes, folds: Folds) -> None:
    """Raise unless every fold can have a subject."""
    needed, found = folds if isinstance(folds, int) else 2, len(np.unique(subjects))
    if found < needed:
        raise FeatureStoreError(
            f"--cv {folds} needs at least {needed} subjects, and the labelled rows have {found}; "
            "add recordings, or leave out --cv."
        )


def check_classes(subjects: Codes, truth: Codes, classes: Sequence[str], folds: int) -> None:
    """Raise unless every fold can have a member of every class."""
    members = subjects_per_class(subjects, truth)
    fewest, rarest = min((int(count), code) for code, count in enumerate(members) if count)
    if fewest < folds:
        remedy = f"use --cv {fewest}" if fewest >= 2 else "leave out --cv"
        raise FeatureStoreError(
            f"The class {classes[rarest]!r} has only {counted(fewest, 'member')} (subjects, else "
            f"recordings), too few for {folds} folds; {remedy}, label more of it, "
            "or leave it out with --where."
        )


def sample_subjects(ids: Sequence[str], rows: Codes, max_rows: int, seed: int) -> Mask:
    """Return a seeded sample of whole subjects, whose `rows` add up to at most `max_rows`.

    The order is a hash of the ids, so a dataset that grows keeps most of its sample.
    """
    order = np.argsort(hashed_share(ids, salt=f"rows {seed}"))
    fitting = order[rows[order] <= max_rows]
    chosen = np.zeros(len(ids), bool)
    chosen[fitting[np.cumsum(rows[fitting]) <= max_rows]] = True
    return chosen
