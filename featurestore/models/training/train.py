"""Training a new version of a model, and storing it with its lineage and its split."""

from __future__ import annotations

import datetime
import logging
import time
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, counted, listed
from featurestore.models import registry
from featurestore.models.data.cohort import Cohort, note_unused_labels
from featurestore.models.data.holdout import given_folds, hold_out, training_side
from featurestore.models.data.matrix import EncodedLabels, integers
from featurestore.models.data.splits import (
    HOLDOUT,
    SPLITS,
    SPLITS_SCHEMA,
    TRAIN,
    assign_folds,
    check_classes,
    check_folds,
    sample_subjects,
    strata,
)
from featurestore.models.evaluation.evaluate import outcomes_of
from featurestore.models.learners import threads
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import Metrics, measure
from featurestore.models.options import TrainOptions
from featurestore.models.tasks import (
    MULTICLASS,
)
from featurestore.models.training.fit import cross_validate, fit
from featurestore.models.training.plan import TrainingPlan, plan_training, with_models_split
from featurestore.models.version import ModelVersion
from featurestore.store.query.quoting import literal
from featurestore.store.transaction.change import Change

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog
    from featurestore.store.format.manifest import At
    from featurestore.store.snapshot import Snapshot

logger = logging.getLogger("featurestore")


@dataclass(frozen=True)
class _Trained:
    """A version that has no number yet, with its files and the cases on each side of its split."""

    version: ModelVersion
    blobs: dict[str, bytes]
    sides: dict[str, Cohort]


def train(catalog: Catalog, name: str, options: TrainOptions, at: At = None) -> ModelVersion:
    """Train and store a new version of a model, on the store as it is or as it was `at`."""
    return _train(catalog, name, options, at, like=None)


def train_like(
    catalog: Catalog, name: str, reference: str, n_threads: int | None = None
) -> ModelVersion:
    """Train and store a new version from the lineage of another, on the very same rows."""
    like = registry.resolve(catalog.snapshot(), reference)
    if like.erased_recordings:
        erased = counted(like.erased_recordings, "recording")
        _warn(f"{like.reference} was trained on {erased} erased since, so the new one will differ.")
    options = replace(like.lineage.options, threads=n_threads or like.lineage.options.threads)
    if registry.ERASED_COHORT in (options.where, options.test_where):
        raise FeatureStoreError(
            f"The --where or --test-where of {like.reference} named an erased id, and was deleted; "
            "train with a new one instead of --like."
        )
    if not options.search:
        # The learner's defaults may have changed since.
        options = replace(options, parameters=like.parameters)
    return _train(catalog, name, options, like.lineage.store_version, like)


def training_digest(snapshot: Snapshot, name: str, options: TrainOptions) -> str:
    """Return the digest that the lineage of a version trained now would have."""
    with warnings.catch_warnings(action="ignore", category=FeatureStoreWarning):
        return plan_training(snapshot, name, options).digest()


def _train(
    catalog: Catalog, name: str, options: TrainOptions, at: At, like: ModelVersion | None
) -> ModelVersion:
    registry.check_name(name)
    learner = get_learner(options.learner)
    with threads.limited(options.threads, learner.require_extra), catalog.lease() as lease:
        plan = plan_training(catalog.snapshot(at), name, options)
        trained = _fit_and_score(name, plan, *_split(name, plan, like))
        numbered: list[ModelVersion] = []

        def build(snapshot: Snapshot) -> Change:
            with_models_split(snapshot, name, plan.options)
            number = max(registry.numbers(snapshot).get(name, [0])) + 1
            version = replace(trained.version, version=number)
            numbered[:] = [version]
            rows = _split_rows(version, trained.sides)
            if len(snapshot.erased.without(rows)) < len(rows):
                raise FeatureStoreError(
                    "Some of the recordings were erased during the training, so the model was not "
                    "stored; train it again."
                )
            return Change(
                add=[lease.writer.write(SPLITS, rows)],
                grains={SPLITS: "recording and model version"},
                artifacts=registry.artifacts_of(snapshot, version, trained.blobs),
                # Release 0.1.0 can't read scores such as AUROC in a description.
                needs_format=2,
                summary={"model": version.reference, "dataset": version.dataset},
            )

        catalog.commit("train", build)
    return numbered[0]


def _split(name: str, plan: TrainingPlan, like: ModelVersion | None) -> tuple[Cohort, Cohort]:
    """Return the cases to learn from and those to test on."""
    cohort, options = plan.cohort, plan.options
    note_unused_labels(cohort, options)
    _note_subjects(cohort)
    if like:
        learned = training_side(cohort, like.name, options, like.version)
    else:
        learned = training_side(cohort, name, options)
    tested = hold_out(cohort, name, options) & ~learned
    if options.has_holdout and not tested.any():
        _warn("No subject falls in the hold-out, so there is nothing to test on; add recordings.")
    return cohort.take(learned), cohort.take(tested)


def _fit_and_score(name: str, plan: TrainingPlan, learned: Cohort, tested: Cohort) -> _Trained:
    # A test set that was named is kept out of every choice, so out of the folds too.
    validated = learned if plan.options.test_where else plan.cohort
    learned = _sample(learned, plan.options, "Training")
    _check_targets(plan, learned)
    cv = _cross_validate(plan, validated)
    examples = plan.examples(learned)
    trained_on = {
        "subjects": len(learned.groups.names),
        "recordings": len(learned.records.names),
        "rows": len(examples.rows.places),
    }
    logger.info(
        "Training %s on %s of %s",
        plan.options.learner,
        counted(trained_on["rows"], "row"),
        counted(trained_on["recordings"], "recording"),
    )
    started = time.perf_counter()
    predictor, parameters = fit(examples, plan.options)
    training_s = time.perf_counter() - started
    del examples  # The hold-out's rows needn't be in memory beside these.

    blobs, lineage = predictor.estimator.save(), plan.lineage(learned)
    shares = predictor.estimator.importances()
    importances = [] if shares is None else zip(lineage.columns, shares.tolist(), strict=True)
    holdout = outcomes_of(predictor, plan.classes, plan.inputs, tested) if len(tested) else None
    version = ModelVersion(
        name=name,
        version=0,
        created_at=datetime.datetime.now(datetime.UTC),
        dataset=plan.cohort.name,
        learner=plan.options.learner,
        classes=plan.classes,
        noise_label=plan.options.noise_label,
        class_factors=predictor.rule.weights,
        thresholds=predictor.rule.thresholds,
        parameters=parameters,
        trained_on=trained_on,
        holdout=measure(holdout) if holdout else None,
        cv=cv,
        training_s=round(training_s, 3),
        size_bytes=sum(map(len, blobs.values())),
        lineage=lineage,
        importances={column: round(share, 6) for column, share in importances},
    )
    return _Trained(version, blobs, {TRAIN: learned, HOLDOUT: tested})


def _cross_validate(plan: TrainingPlan, cohort: Cohort) -> Metrics | None:
    options, folds = plan.options, plan.options.cv
    if folds is None:
        return None
    cohort = _sample(cohort, options, "Cross-validating")
    if options.folds_column:
        fold_of_case = given_folds(cohort, options.folds_column)
    else:
        subjects = cohort.groups.codes
        if cohort.task == MULTICLASS and isinstance(folds, int):
            check_classes(subjects, cohort.labels.codes, cohort.labels.names, folds)
        check_folds(subjects, folds)
        by_class = strata(cohort.targets(plan.classes), cohort.task)
        fold_of_case = assign_folds(subjects, by_class, folds, options.seed)
    return measure(cross_validate(plan.examples(cohort), options, fold_of_case))


def _sample(cohort: Cohort, options: TrainOptions, purpose: str) -> Cohort:
    """Return the cohort or, if it has more rows than allowed, a sample of its subjects."""
    n_rows = integers(cohort.cases["n_rows"])
    if n_rows.sum() <= options.max_rows:
        return cohort
    rows_of_subject = np.bincount(cohort.groups.codes, n_rows).astype(np.int64)
    chosen = sample_subjects(cohort.group_ids, rows_of_subject, options.max_rows, options.seed)
    if not rows_of_subject[chosen].any():
        raise FeatureStoreError(
            f"Every subject has more than {options.max_rows:,} rows; raise --max-rows."
        )
    _warn(
        f"{purpose} on a sample of {chosen.sum():,} of {counted(len(chosen), 'subject')} "
        f"({rows_of_subject[chosen].sum():,} of {n_rows.sum():,} rows); "
        "raise --max-rows to use more."
    )
    return cohort.take(chosen[cohort.groups.codes])


def _check_targets(plan: TrainingPlan, learned: Cohort) -> None:
    with_rows = learned.take(integers(learned.cases["n_rows"]) > 0).labels.names
    if len(with_rows) < 2:
        kind = "value" if plan.options.regression else "class"
        found = f"only the {kind} {with_rows[0]!r}" if with_rows else f"no {kind}"
        raise FeatureStoreError(
            f"The usable training recordings have {found}, and a model needs two; label more "
            "recordings" + (", or use --holdout 0." if plan.options.holdout else ".")
        )
    if unseen := set(plan.classes) - {*with_rows, plan.options.noise_label}:
        _warn(
            f"No usable training recording has the class {listed(map(repr, sorted(unseen)))}, "
            "so the model can't learn it; label more of it."
        )


def _note_subjects(cohort: Cohort) -> None:
    subjects = EncodedLabels.of(cohort.cases["subject_key"]).names
    if joined := len(subjects) - len(cohort.groups.names):
        logger.info(
            "Found duplicates: %s with another's signal will stay on its side of each split.",
            counted(joined, "subject or recording", "subjects or recordings"),
        )
    unknown = sum(key.startswith("r") for key in subjects)
    if unknown == len(subjects):
        logger.info(
            "No subjects are known, so the split is by recording. If one person has several, "
            "give a subject_id column in the labels, or --subject-from."
        )
    elif unknown:
        logger.info(
            "No subject is known for %s: each counts as one.", counted(unknown, "recording")
        )


def _split_rows(version: ModelVersion, sides: dict[str, Cohort]) -> pa.Table:
    selects = [
        f"""SELECT DISTINCT dataset, record_id, subject_id,
            {literal(version.name)} AS model, {version.version} AS model_version, '{side}' AS side
        FROM {side}_cases"""
        for side in sides
    ]
    inputs = {f"{side}_cases": cohort.cases for side, cohort in sides.items()}
    rows = sides[TRAIN].snapshot.sql(" UNION ALL ".join(selects), inputs=inputs)
    return rows.sort_by([("dataset", "ascending"), ("record_id", "ascending")]).cast(SPLITS_SCHEMA)


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=3)
