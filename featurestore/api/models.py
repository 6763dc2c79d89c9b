"""Training a model, scoring it on labelled rows, and using it on new files."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from featurestore.api.base import PathLike, StoreLike, open_catalog
from featurestore.api.registry import joined, predict_any
from featurestore.arguments import checks_types
from featurestore.errors import UsageError
from featurestore.execution.options import DEFAULT_TIMEOUT_S, ClusterOptions
from featurestore.models.options import (
    DEFAULT_MAX_ROWS,
    LABEL_TARGET,
    Balance,
    Folds,
    SeveralLabels,
    TrainOptions,
    Vote,
)

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import ArrayLike

    from featurestore.models.evaluation.display import Evaluation
    from featurestore.models.version import ModelVersion
    from featurestore.store.format.manifest import At


@checks_types
def train(
    model: str,
    store: StoreLike = None,
    *,
    dataset: str | Sequence[str] | None = None,
    features: str | Sequence[str] | None = None,
    learner: str = "lightgbm",
    parameters: Mapping[str, Any] | None = None,
    target: str = LABEL_TARGET,
    where: str | None = None,
    several_labels: SeveralLabels = "first",
    regression: bool = False,
    noise_label: str | None = None,
    holdout: float | None = None,
    test_where: str | None = None,
    cv: Folds | None = None,
    vote: Vote = "mean",
    balance: Balance | None = None,
    search: int = 0,
    max_rows: int = DEFAULT_MAX_ROWS,
    seed: int = 0,
    threads: int | None = None,
    at: At = None,
    like: str | None = None,
) -> ModelVersion:
    """Train a new version of a model on stored features, and return it with its scores.

    Args:
        model: The model's name. Its versions are numbered from 1, and share one split.
        store: A `Store`, a folder or an address; by default `FEATURESTORE_PATH`, else ./store.
        dataset: The dataset to learn from, or several; not needed where only one has labels.
        features: Sets (`hrv`), their subsets (`windows.fs1`) or columns (`hrv.rmssd_ms`), also
            of the labels (`labels.age`). By default, the usual sets that the dataset has.
        learner: The learning algorithm.
        parameters: Its hyperparameters, such as `{"trees": 100}`.
        target: The column of the labels to predict, or "beats" for a frame's annotated beats.
        where: An SQL condition on the view `features`, which picks the cohort.
        several_labels: For a recording with several, use the "first", "skip" the recording, or
            learn "all" in a multi-label model.
        regression: Predict the target as a number.
        noise_label: The prediction for an unusable segment; by default "~" if that is a class.
        holdout: The share of subjects kept for testing; by default the model's own, else 0.2.
        test_where: Instead, test on the rows that meet this SQL condition.
        cv: Also cross-validate: in so many folds, or one for each "subject" or value of a column.
        vote: How a segment's windows decide: by "mean" probability or by "majority".
        balance: How rare classes are helped: "none", "weights", "priors" or "thresholds".
        search: Try so many settings of the hyperparameters, inside the training folds.
        max_rows: Above so many rows, train on a seeded sample of whole subjects.
        seed: Seeds the learner, the folds and that sample. The hold-out doesn't depend on it.
        threads: How many to train with; by default one for each core that may be used.
        at: Train on the store as it was at this version, tag or time.
        like: Instead of all the above but `threads`, repeat the training of this `MODEL@VERSION`.
    """
    from featurestore.models.training.train import train as train_version
    from featurestore.models.training.train import train_like

    options = TrainOptions(
        dataset=joined(dataset),
        features=_names(features),
        learner=learner,
        parameters=dict(parameters or {}),
        target=target,
        where=where or None,
        several_labels=several_labels,
        noise_label=noise_label,
        holdout=holdout,
        cv=cv,
        vote=vote,
        balance=balance,
        search=search,
        max_rows=max_rows,
        seed=seed,
        regression=bool(regression),
        test_where=test_where or None,
        threads=threads,
    )
    if like is None:
        return train_version(open_catalog(store), model, options, at)
    if options != TrainOptions(threads=threads) or at is not None:
        raise UsageError("--like takes every option from that version; give no others with it.")
    return train_like(open_catalog(store), model, like, threads)


@checks_types
def evaluate(
    model: str,
    store: StoreLike = None,
    *,
    dataset: str | Sequence[str] | None = None,
    where: str | None = None,
    rename: Mapping[str, str] | None = None,
    mistakes: int = 0,
    by: str | None = None,
    at: At = None,
) -> Evaluation:
    """Return a model's scores on its hold-out, or on labelled rows outside its cohort.

    Args:
        model: `MODEL`, `MODEL@VERSION` or `MODEL@champion`.
        store: A `Store`, a folder or an address; by default `FEATURESTORE_PATH`, else ./store.
        dataset: The dataset to score on, or several; by default the model's own.
        where: An SQL condition on the view `features`, which narrows the rows.
        rename: The model's class for each label that has another name here: `{"AFIB": "A"}`.
        mistakes: List so many of the wrong predictions that the model was surest of.
        by: Also score each value of this column of the view, such as a site or a sex.
        at: Take rows and labels from the store as it was at this version, tag or time.
    """
    from featurestore.models import registry
    from featurestore.models.evaluation.evaluate import evaluate_version

    snapshot = open_catalog(store).snapshot(at)
    version = registry.resolve(snapshot, model)
    return evaluate_version(snapshot, version, joined(dataset), where, rename, mistakes, by)


@checks_types
def predict(
    model: str,
    source: PathLike | Sequence[PathLike] | ArrayLike,
    store: StoreLike = None,
    *,
    lead: str | None = None,
    leads: str | Sequence[str] | None = None,
    beats: str | None = None,
    fs: float | None = None,
    unit: str | None = None,
    segment_s: float | None = None,
    split_above_s: float | None = None,
    modules: PathLike | Sequence[PathLike] = (),
    labels: PathLike | Mapping[str, Any] | None = None,
    id_column: str | None = None,
    explain: bool = False,
    summary: bool = False,
    af_label: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    dashboard: bool = False,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    memory_limit: str | int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pa.Table:
    """Return a model's prediction for each segment of new recordings. Nothing is stored.

    The columns are `record_id`, `segment`, `start_s`, `duration_s`, `label`, a probability
    `p_<class>` for each class, `status`, `error` and `reason`. A multi-label model adds `labels`;
    a regression has `value` for the classes' columns. A recording that can't be read has one row,
    whose `status` is "failed".

    Args:
        model: `MODEL`, `MODEL@VERSION` or `MODEL@champion`.
        source: A file, a folder, a glob or an `s3://` address; a list of them; or an array in mV.
        store: A `Store`, a folder or an address; by default `FEATURESTORE_PATH`, else ./store.
        lead: The channel to read; by default as for the model's dataset.
        leads: The leads to read together, likewise; for an array, the names of its columns.
        beats: Take the beats from the file with this suffix beside each recording.
        fs: The sampling rate in Hz of an array, or of files that state none.
        unit: The unit of files that state none.
        segment_s: The length of a long recording's segments; by default the model's dataset's.
        split_above_s: A recording no longer than this is one segment; by default likewise.
        modules: Modules or .py files that hold the model's feature sets of your own.
        labels: For a model that reads columns of the labels, a label file, or their values.
        id_column: That file's column of the recordings' ids, if it isn't recognised.
        explain: Add the column `explanation`: the features that moved each prediction most.
        summary: Return a row for each recording instead, with its AF episodes and AF burden.
            They are only as fine as the segments: the table `summary` has them to the beat.
        af_label: The class that means AF, if it hasn't one of the usual names.
        workers: Local processes. By default one a core, and none for a file or a few.
        scheduler: The address or scheduler file of a running Dask cluster.
        client: A `distributed.Client`, which is left open.
        dashboard: Serve Dask's dashboard on 127.0.0.1.
        timeout_s: How long a recording may show no progress on a cluster before it counts as hung.
        memory_limit: The most memory of one process of a cluster, such as "4GB".
        progress: Called with the number of recordings done, and of all.
    """
    from featurestore.models import registry
    from featurestore.models.inference import af_burden
    from featurestore.models.inference.files import PredictOptions
    from featurestore.models.inference.table import PredictionTable
    from featurestore.readers.labels.read import LabelOptions
    from featurestore.readers.options import ReadOptions

    if summary and explain:
        raise UsageError("--explain is of segments and --summary of recordings; give one of them.")
    if af_label is not None and not summary:
        raise UsageError("--af-label is for --summary; add that, or leave it out.")
    options = PredictOptions(
        reading=ReadOptions(lead=lead, fs=fs, unit=unit, beats=beats, leads=leads),
        segment_s=segment_s,
        split_above_s=split_above_s,
        labels=labels,
        label_options=LabelOptions(id_column=id_column),
        cluster=ClusterOptions(
            workers, scheduler, client, timeout_s, memory_limit, dashboard=dashboard
        ),
    )
    snapshot = open_catalog(store).snapshot()
    version = registry.resolve(snapshot, model)
    af_label = af_burden.af_class(version, af_label) if summary else None
    table = replace(PredictionTable.load(snapshot, version, modules), explain=explain)
    predictions = predict_any(table, source, leads, options, progress)
    return (
        af_burden.summarise(predictions, af_label, version.noise_label) if af_label else predictions
    )


def _names(features: str | Sequence[str] | None) -> tuple[str, ...]:
    if features is None:
        return ()
    texts = [features] if isinstance(features, str) else features
    names = tuple(name.strip() for text in texts for name in text.split(",") if name.strip())
    if not names:
        raise UsageError("--features names nothing; name a feature set, or leave the option out.")
    return names
