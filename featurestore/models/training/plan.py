"""What a training would use: its options with every default settled, its cases and its columns."""

from __future__ import annotations

import hashlib
import json
import sys
import warnings
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

import featurestore
from featurestore.datasets.schema import ANNOTATIONS, LABELS
from featurestore.datasets.settings import DatasetSettings, load_datasets
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError, listed
from featurestore.models import registry
from featurestore.models.data.cohort import Cohort, label_columns, labelled_cohort
from featurestore.models.data.features import choose_inputs, default_features, fewest_leads
from featurestore.models.data.holdout import TEST_WHERE
from featurestore.models.data.matrix import as_number
from featurestore.models.data.revisions import of_one_revision
from featurestore.models.data.stored import choose_datasets
from featurestore.models.learners.base import Learner
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import CHALLENGE_NOISE
from featurestore.models.options import (
    BEATS_TARGET,
    DEFAULT_HOLDOUT,
    LABEL_TARGET,
    TASK_OPTIONS,
    Balance,
    TrainOptions,
)
from featurestore.models.tasks import (
    MULTICLASS,
    MULTILABEL,
)
from featurestore.models.training.fit import Examples
from featurestore.models.version import Input, Lineage

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# The packages that can shape a model, by the name under which each is imported.
LIBRARIES = ("numpy", "numba", "lightgbm", "sklearn", "xgboost", "torch", "dtaidistance")
# More classes than this, with fewer than two cases each, are a measurement or an id by mistake.
MOST_SPARSE_CLASSES = 20
# More different numbers than this are a measurement rather than grades.
MOST_NUMERIC_CLASSES = 10


@dataclass(frozen=True)
class TrainingPlan:
    """A training that is yet to be done. `cohort` holds both sides of its split."""

    options: TrainOptions
    cohort: Cohort
    inputs: tuple[Input, ...]
    classes: tuple[str, ...]

    def examples(self, cohort: Cohort) -> Examples:
        """Return the features and targets of some of the cases, read from the store."""
        rows, truth = cohort.rows(self.inputs), cohort.targets(self.classes)
        return Examples(rows, truth, cohort.groups.codes, self.classes, cohort.task)

    def digest(self) -> str:
        """Return a hash of the options, the columns, and each case's signal, subject and target."""
        cohort, options = self.cohort, self.options
        # A change of any of these labels changes what would be learned, or tested on.
        columns = [name for part in self.inputs if part.is_labels for name in part.columns]
        given = [cohort.column(label_columns(cohort.snapshot)[name]) for name in columns]
        if options.test_where:
            given.append(pa.array(cohort.meets(options.test_where, TEST_WHERE)))
        if options.folds_column:
            given.append(cohort.column(options.folds_column))
        extra = {f"given_{place}": values for place, values in enumerate(given)}
        (data,) = cohort.snapshot.sql(
            f"""SELECT count(*) AS cases, bit_xor(md5_number(json_array(
                    dataset, record_id, segment, start_s, group_key, truth, content_hash, lead,
                    given_fs_hz, given_unit, {", ".join(extra)})::VARCHAR))::VARCHAR AS content
            FROM cases JOIN records USING (dataset, record_id)""",
            inputs={
                "cases": pa.table(
                    {name: cohort.cases[name] for name in cohort.cases.column_names} | extra
                )
            },
        ).to_pylist()
        facts = [asdict(replace(options, threads=None)), list(map(asdict, self.inputs)), data]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def lineage(self, learned: Cohort) -> Lineage:
        """Return the lineage of a version that has just learned from those cases."""
        snapshot, first = learned.snapshot, learned.datasets[0]
        read = first.read.leads
        leads = snapshot.sql(
            """SELECT DISTINCT lead FROM records SEMI JOIN cases USING (dataset, record_id)
            WHERE lead IS NOT NULL ORDER BY 1""",
            inputs={"cases": learned.cases.select(["dataset", "record_id"])},
        )
        return Lineage(
            store_version=snapshot.version,
            options=self.options,
            inputs=self.inputs,
            digest=self.digest(),
            lead_option=first.read.lead,
            leads=tuple(leads["lead"].to_pylist()),
            segment_s=first.segment_s,
            datasets=tuple(dataset.name for dataset in learned.datasets),
            leads_option=read if read is None or isinstance(read, str) else ",".join(read),
            fewest_leads=fewest_leads(learned, self.inputs),
            split_above_s=first.longest_uncut_s,
            header_labels=any(dataset.header_labels for dataset in learned.datasets),
            libraries=_library_versions(),
        )


def plan_training(snapshot: Snapshot, name: str, options: TrainOptions) -> TrainingPlan:
    """Return the plan, or raise what is wrong with the options. No feature is read."""
    learner = get_learner(options.learner)
    if options.task not in learner.tasks:
        raise UsageError(
            f"{learner.name} picks one class of several, so it can't do "
            f"{TASK_OPTIONS[options.task]}; use another --learner."
        )
    resolved = learner.resolve(options.parameters)
    options = with_models_split(snapshot, name, options)
    datasets = _labelled_datasets(snapshot, options)
    features = options.features or default_features(snapshot, datasets, learner, options.target)
    options = replace(options, features=tuple(features))
    inputs = choose_inputs(snapshot, datasets, options, learner)
    cohort, inputs = of_one_revision(labelled_cohort(snapshot, datasets, options, inputs), inputs)
    labels = [] if options.regression else cohort.labels.names
    _check_labels(labels, len(cohort), options)
    noise_label = options.noise_label or (CHALLENGE_NOISE if CHALLENGE_NOISE in labels else None)
    settled = replace(
        options,
        dataset=cohort.name,
        parameters={key: resolved[key] for key in options.parameters},
        noise_label=noise_label,
        balance=options.balance or _default_balance(learner, options),
    )
    classes = sorted({*labels, noise_label} if noise_label else labels)
    return TrainingPlan(settled, cohort, inputs, tuple(classes))


def with_models_split(snapshot: Snapshot, name: str, options: TrainOptions) -> TrainOptions:
    """Return the options with the model's hold-out, which its first version fixes."""
    is_asked = options.holdout is not None or bool(options.test_where)
    asked = replace(options, holdout=float(options.holdout or 0) if is_asked else DEFAULT_HOLDOUT)
    earlier = registry.numbers(snapshot).get(name)
    if not earlier:
        return asked
    last = registry.resolve(snapshot, f"{name}@{earlier[-1]}")
    fixed = registry.usable_options(last)
    if not is_asked:
        return replace(options, holdout=fixed.holdout or 0.0, test_where=fixed.test_where)
    replaces_erased = last.lineage.options.test_where == registry.ERASED_COHORT
    if _split_option(asked) != _split_option(fixed) and not (replaces_erased and asked.test_where):
        raise FeatureStoreError(
            f"The versions of {name!r} share one split, with {_split_option(fixed)}; "
            f"for {_split_option(asked)}, give the model another name."
        )
    return asked


def _split_option(options: TrainOptions) -> str:
    if options.test_where:
        return f'{TEST_WHERE} "{options.test_where}"'
    return f"--holdout {options.holdout or 0:g}"


def trainable_datasets(snapshot: Snapshot, target: str) -> set[str]:
    """Return the datasets that have labels or, to count beats, annotations."""
    table = ANNOTATIONS if target == BEATS_TARGET else LABELS
    return {name for file in snapshot.files(table) for name in file.datasets}


def _labelled_datasets(snapshot: Snapshot, options: TrainOptions) -> tuple[DatasetSettings, ...]:
    """Return the datasets that are named or, if none is, the only one that could be trained on."""
    if options.dataset is None and len(load_datasets(snapshot)) > 1:
        fitting = trainable_datasets(snapshot, options.target)
        if len(fitting) == 1:
            return choose_datasets(snapshot, fitting.pop())
    return choose_datasets(snapshot, options.dataset)


def _check_labels(labels: list[str], n_cases: int, options: TrainOptions) -> None:
    is_numeric = options.target != BEATS_TARGET and None not in map(as_number, labels)
    if len(labels) > max(MOST_SPARSE_CLASSES, n_cases / 2):
        raise UsageError(
            f"The column {options.target!r} has {len(labels):,} different values in {n_cases:,} "
            "rows, so they are no classes; "
            + (
                "to predict the number, add --regression."
                if is_numeric
                else "choose another --target, or label file."
            )
        )
    # Labels proper are often codes, such as SNOMED CT's.
    if is_numeric and len(labels) > MOST_NUMERIC_CLASSES and options.target != LABEL_TARGET:
        warnings.warn(
            f"The column {options.target!r} holds {len(labels):,} different numbers, and each "
            "becomes a class; to predict the number, add --regression.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    if options.noise_label is not None and options.noise_label not in labels:
        warnings.warn(
            f"The --noise-label {options.noise_label!r} is none of the labels "
            f"({listed(sorted(labels))}), so only unusable segments will get it.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _default_balance(learner: Learner, options: TrainOptions) -> Balance:
    """Return how rare classes are helped. The papers' learners stay as they were published."""
    if options.task != MULTICLASS:
        return "thresholds" if options.task == MULTILABEL else "none"
    is_default_model = learner.name == "lightgbm" and options.target != BEATS_TARGET
    return "priors" if is_default_model or learner.input == "waveform" else "none"


def _library_versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in LIBRARIES if name in sys.modules}
    return {"featurestore": featurestore.__version__, **loaded}
