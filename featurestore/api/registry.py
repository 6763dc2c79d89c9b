"""A store's trained models."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from featurestore.api.base import PathLike, StoreBase
from featurestore.arguments import checks_types
from featurestore.errors import UsageError

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import ArrayLike

    from featurestore.features.framework.recording import InMemory
    from featurestore.models.evaluation.compare import Comparison
    from featurestore.models.inference.files import PredictOptions
    from featurestore.models.inference.onnx import Export
    from featurestore.models.inference.stored import Scoring
    from featurestore.models.inference.table import PredictionTable
    from featurestore.models.version import ModelVersion, Promotion
    from featurestore.readers.options import ReadOptions
    from featurestore.readers.recording import Recording
    from featurestore.store.format.manifest import At
    from featurestore.store.snapshot import Snapshot


# The `record_id` of a signal that is an array.
UNNAMED = "signal"


class LoadedModel:
    """A model version in memory. It reads the store no more, and many threads may share it.

    Attributes:
        version: Its description.
        store_version: The version of the store that it was loaded from.
    """

    def __init__(self, table: PredictionTable, store_version: int) -> None:
        self.version = table.version
        self.store_version = store_version
        self._table = table

    def __repr__(self) -> str:
        return f"<LoadedModel {self.version.reference}>"

    @checks_types
    def predict(
        self,
        signal: ArrayLike | PathLike | Sequence[PathLike],
        fs: float | None = None,
        *,
        leads: str | Sequence[str] | None = None,
        lead: str | None = None,
        unit: str | None = None,
        labels: PathLike | Mapping[str, Any] | None = None,
        segment_s: float | None = None,
        explain: bool = False,
    ) -> pa.Table:
        """Return the rows of `featurestore.predict` for an array or for files, in this process.

        Args:
            signal: An array in mV, with NaN for an invalid sample; or a file, folder or glob.
            fs: The sampling rate in Hz of the array, or of files that state none.
            leads: The name of each column of an array of samples × leads; of files, those to read.
            lead: The lead that single-lead features measure; by default as for the model's dataset.
            unit: The unit of files that state none.
            labels: For a model that reads columns of the labels, their values or a label file.
            segment_s: The length of a long recording's segments; by default the model's dataset's.
            explain: Add the column `explanation`: the features that moved each prediction most.
        """
        from featurestore.execution.options import ClusterOptions
        from featurestore.models.inference.files import PredictOptions
        from featurestore.readers.options import ReadOptions

        reading = ReadOptions(lead=lead, fs=fs, unit=unit, leads=leads)
        options = PredictOptions(
            reading, segment_s, labels=labels, cluster=ClusterOptions(workers=0)
        )
        return predict_any(replace(self._table, explain=explain), signal, leads, options)

    def predict_recording(
        self, recording: Recording, labels: Mapping[str, Any] | None = None, explain: bool = False
    ) -> pa.Table:
        """Return the same for a recording that was opened with `read_options`."""
        from featurestore.models.inference.files import PredictOptions, predict_recording

        table, options = replace(self._table, explain=explain), PredictOptions(labels=labels)
        return predict_recording(table, recording, recording.record_id, options)

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """Return the given options, with those of the model's dataset filled in."""
        return self._table.read_options(given)

    def warm_up(self) -> None:
        """Load the code that the first prediction would otherwise wait for."""
        from featurestore.features.framework.runner import warm_up

        warm_up(self._table.sets)
        self._table.warm_up()


def load_model(
    snapshot: Snapshot, reference: str, modules: PathLike | Sequence[PathLike] = ()
) -> LoadedModel:
    """Return the version that a reference means in a snapshot, loaded."""
    from featurestore.models import registry
    from featurestore.models.inference.table import PredictionTable

    version = registry.resolve(snapshot, reference)
    return LoadedModel(PredictionTable.load(snapshot, version, modules), snapshot.version)


def predict_any(
    table: PredictionTable,
    source: Any,
    leads: str | Sequence[str] | None,
    options: PredictOptions,
    progress: Callable[[int, int], None] | None = None,
) -> pa.Table:
    """Return the predictions for a path, a list of paths, or an array whose columns are `leads`."""
    from featurestore.models.inference.files import predict_files, predict_recording

    items: Any = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(items, Iterator | Set):
        items = list(items)
    if isinstance(items, list | tuple) and all(
        isinstance(each, str | os.PathLike) for each in items
    ):
        return predict_files(table, [os.fspath(each) for each in items], options, progress)
    return predict_recording(
        table, _in_memory(table, items, leads, options.reading), UNNAMED, options
    )


def _in_memory(
    table: PredictionTable, signal: Any, leads: str | Sequence[str] | None, given: ReadOptions
) -> InMemory:
    """Return an array as a recording, with the leads that the model would read of a file."""
    from featurestore.api.arrays import as_recording
    from featurestore.api.signal import checked_signal
    from featurestore.readers.options import ALL_LEADS
    from featurestore.signal.multilead.leads import Leads

    if given.fs is None:
        checked_signal(signal if leads is None else [])  # It may be no array at all.
        raise UsageError("An array needs its sampling rate; give it in Hz, as in fs=300.")
    if given.unit not in (None, "mV"):
        raise UsageError("An array must be in mV; scale it, and leave out unit.")
    if leads is None:
        return as_recording(signal, given.fs, lead=given.lead)
    own = table.read_options(replace(given, leads=None))
    recording = as_recording(signal, given.fs, leads, own.lead)
    names = recording.lead_names
    kept = [own.leads == ALL_LEADS or name in (own.leads or ()) for name in names]
    chosen = Leads(tuple(itertools.compress(names, kept)), recording.leads.samples[kept])
    return replace(recording, leads=chosen)


def joined(names: str | Iterable[str] | None) -> str | None:
    """Return the names of datasets as `--dataset` takes them: "a,b"."""
    return names if names is None or isinstance(names, str) else ",".join(names) or None


class Registry(StoreBase):
    """A store's trained models. `model` is `MODEL`, `MODEL@VERSION` or `MODEL@champion`."""

    @checks_types
    def model(self, model: str, *, modules: PathLike | Sequence[PathLike] = ()) -> LoadedModel:
        """Return a model that is loaded once, to predict from many arrays or files.

        Args:
            model: The model. What an alias means is settled now: load it again after a promotion.
            modules: Modules or .py files that hold the model's feature sets of your own.
        """
        return load_model(self._catalog.snapshot(), model, modules)

    @checks_types
    def models(self, model: str | None = None) -> list[ModelVersion]:
        """Return every version of every model, those of one name, or the one `MODEL@VERSION`."""
        from featurestore.models import registry

        snapshot = self._catalog.snapshot()
        if model is None:
            return registry.versions(snapshot)
        if "@" in model:
            return [registry.resolve(snapshot, model)]
        registry.known_numbers(snapshot, model)
        return registry.versions(snapshot, model)

    @checks_types
    def promote(self, model: str) -> Promotion:
        """Make `MODEL@VERSION` the champion, and return the move. An older one is a rollback."""
        from featurestore.models import registry

        catalog = self._catalog
        return registry.promote(catalog, registry.resolve_exact(catalog.snapshot(), model))

    @checks_types
    def promotions(self, model: str | None = None) -> list[Promotion]:
        """Return every move of a model's champion, or of all models', oldest first."""
        from featurestore.models import registry

        snapshot = self._catalog.snapshot()
        if model is not None:
            registry.known_numbers(snapshot, model)
        return registry.promotions(snapshot, model)

    @checks_types
    def compare(
        self,
        models: str | Sequence[str],
        *,
        dataset: str | Sequence[str] | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Comparison:
        """Return the models' scores on rows that none has learned from, each set against the first.

        Args:
            models: The models, the baseline first.
            dataset: The dataset to score on, or several; by default the first model's own.
            where: An SQL condition on the view `features`, which narrows the rows.
            at: Take rows and labels from the store as it was at this version, tag or time.
        """
        from featurestore.models.evaluation.compare import compare

        references = [models] if isinstance(models, str) else list(models)
        return compare(self._catalog.snapshot(at), references, joined(dataset), where)

    @checks_types
    def score(
        self,
        model: str,
        *,
        dataset: str | Sequence[str] | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        client: Any = None,
        dashboard: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> Scoring:
        """Write the model's predictions to the table `predictions`, for the segments that lack one.

        Args:
            model: The model.
            dataset: Those whose stored features are scored; by default the model's own.
            workers: Local processes. By default one a core, and none for a small dataset.
            scheduler: The address or scheduler file of a running Dask cluster.
            client: A `distributed.Client`, which is left open.
            dashboard: Serve Dask's dashboard on 127.0.0.1.
            progress: Called with the number of segments done, and of all.
        """
        from featurestore.execution.options import ClusterOptions
        from featurestore.models import registry
        from featurestore.models.inference.stored import score

        cluster, catalog = (
            ClusterOptions(workers, scheduler, client, dashboard=dashboard),
            self._catalog,
        )
        version = registry.resolve(catalog.snapshot(), model)
        return score(catalog, version, joined(dataset), cluster, progress)

    @checks_types
    def export(self, model: str, output: PathLike) -> Export:
        """Write the model as an ONNX file, once onnxruntime has given its predictions from that."""
        from featurestore.models import registry
        from featurestore.models.inference.onnx import export_model, sample_inputs
        from featurestore.models.inference.predictor import load_predictor

        snapshot = self._catalog.snapshot()
        version = registry.resolve(snapshot, model)
        estimator = load_predictor(snapshot, version).estimator
        return export_model(version, estimator, sample_inputs(snapshot, version), Path(output))
