"""What a training would use: its options with every default settled, its cases and its columns."""

from __future__ import annotations

import hashlib
import json
import sys
import warnings
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import featurestore
from featurestore.datasets.schema import ANNOTATIONS, LABELS
from featurestore.datasets.settings import DatasetSettings, choose_dataset, load_datasets
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError, listed
from featurestore.models import registry
from featurestore.models.data.cohort import Cohort, labelled_cohort
from featurestore.models.data.features import choose_inputs, default_features
from featurestore.models.data.revisions import of_one_revision
from featurestore.models.learners.base import Learner
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import CHALLENGE_NOISE
from featurestore.models.options import BEATS_TARGET, DEFAULT_HOLDOUT, Balance, TrainOptions
from featurestore.models.training.fit import Examples
from featurestore.models.version import Input, Lineage
from featurestore.store.query.quoting import literal

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# The packages that can shape a model, by the name under which each is imported.
LIBRARIES = ("numpy", "numba", "lightgbm", "sklearn", "xgboost", "torch", "dtaidistance")
# More classes than this, with fewer than two cases each, are a measurement or an id by mistake.
MOST_SPARSE_CLASSES = 20


@dataclass(frozen=True)
class TrainingPlan:
    """A training that is yet to be done. `cohort` holds both sides of its split."""

    options: TrainOptions
    cohort: Cohort
    inputs: tuple[Input, ...]
    classes: tuple[str, ...]

    @property
    def holdout(self) -> float:
        """The share of subjects that is held out."""
        return self.options.holdout or 0.0

    def examples(self, cohort: Cohort) -> Examples:
        """Return the features and classes of some of the cases, read from the store."""
        truth = cohort.truth.coded_as(self.classes)
        return Examples(cohort.rows(self.inputs), truth, cohort.subjects.codes, self.classes)

    def digest(self) -> str:
        """Return a hash of the options, the columns, and each case's signal, subject and class."""
        (data,) = self.cohort.snapshot.sql(
            f"""SELECT count(*) AS cases, bit_xor(md5_number(json_array(
                    record_id, segment, start_s, subject_key, truth,
                    content_hash, lead, given_fs_hz, given_unit)::VARCHAR))::VARCHAR AS content
            FROM cases JOIN records USING (record_id)
            WHERE dataset = {literal(self.cohort.dataset.name)}""",
            inputs={"cases": self.cohort.cases},
        ).to_pylist()
        facts = [asdict(self.options), [asdict(part) for part in self.inputs], data]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def lineage(self, learned: Cohort) -> Lineage:
        """Return the lineage of a version that has just learned from those cases."""
        snapshot, dataset = learned.snapshot, learned.dataset
        leads = snapshot.sql(
            f"""SELECT DISTINCT lead FROM records WHERE dataset = {literal(dataset.name)}
                AND record_id IN (SELECT record_id FROM cases) AND lead IS NOT NULL ORDER BY 1""",
            inputs={"cases": learned.cases},
        )
        return Lineage(
            store_version=snapshot.version,
            options=self.options,
            inputs=self.inputs,
            digest=self.digest(),
            lead_option=dataset.read.lead,
            leads=tuple(leads["lead"].to_pylist()),
            segment_s=dataset.segment_s,
            libraries=_library_versions(),
        )


def plan_training(snapshot: Snapshot, name: str, options: TrainOptions) -> TrainingPlan:
    """Return the plan, or raise what is wrong with the options. No feature is read."""
    learner = get_learner(options.learner)
    resolved = learner.resolve(options.parameters)
    holdout = check_holdout(snapshot, name, options.holdout)
    dataset = _labelled_dataset(snapshot, options)
    features = options.features or default_features(snapshot, dataset, learner, options.target)
    inputs = choose_inputs(snapshot, dataset, features, learner)
    cohort, inputs = of_one_revision(labelled_cohort(snapshot, dataset, options, inputs), inputs)
    labels = cohort.truth.names
    _check_labels(labels, len(cohort), options)
    noise_label = options.noise_label or (CHALLENGE_NOISE if CHALLENGE_NOISE in labels else None)
    settled = replace(
        options,
        dataset=dataset.name,
        features=tuple(features),
        parameters={key: resolved[key] for key in options.parameters},
        holdout=holdout,
        noise_label=noise_label,
        balance=options.balance or _default_balance(learner, options),
    )
    classes = sorted({*labels, noise_label} if noise_label else labels)
    return TrainingPlan(settled, cohort, inputs, tuple(classes))


def check_holdout(snapshot: Snapshot, name: str, asked: float | None) -> float:
    """Return the model's share of held-out subjects, which its first version fixes."""
    earlier = registry.numbers(snapshot).get(name)
    if not earlier:
        return DEFAULT_HOLDOUT if asked is None else float(asked)
    fixed = registry.resolve(snapshot, f"{name}@{earlier[-1]}").lineage.options.holdout or 0.0
    if asked is not None and asked != fixed:
        raise FeatureStoreError(
            f"The versions of {name!r} share one split, with --holdout {fixed:g}; "
            f"for --holdout {asked:g}, give the model another name."
        )
    return fixed


def trainable_datasets(snapshot: Snapshot, target: str) -> set[str]:
    """Return the datasets that have labels or, to count beats, annotations."""
    table = ANNOTATIONS if target == BEATS_TARGET else LABELS
    return {name for file in snapshot.files(table) for name in file.datasets}


def _labelled_dataset(snapshot: Snapshot, options: TrainOptions) -> DatasetSettings:
    """Return the dataset that is named or, if none is, the only one that could be trained on."""
    if options.dataset is None and len(load_datasets(snapshot)) > 1:
        fitting = trainable_datasets(snapshot, options.target)
        if len(fitting) == 1:
            return choose_dataset(snapshot, fitting.pop())
    return choose_dataset(snapshot, options.dataset)


def _check_labels(labels: list[str], n_cases: int, options: TrainOptions) -> None:
    if len(labels) > max(MOST_SPARSE_CLASSES, n_cases / 2):
        raise UsageError(
            f"The column {options.target!r} has {len(labels):,} different values in {n_cases:,} "
            "rows, so they are no classes; choose another --target, or label file."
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
    is_default_model = learner.name == "lightgbm" and options.target != BEATS_TARGET
    return "priors" if is_default_model or learner.input == "waveform" else "none"


def _library_versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in LIBRARIES if name in sys.modules}
    return {"featurestore": featurestore.__version__, **loaded}
