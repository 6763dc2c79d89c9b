"""A store's trained models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from featurestore.api.base import PathLike, StoreBase

if TYPE_CHECKING:
    from featurestore.models.evaluation.evaluate import Comparison
    from featurestore.models.inference.onnx import Export
    from featurestore.models.inference.stored import Scoring
    from featurestore.models.version import ModelVersion, Promotion
    from featurestore.store.format.manifest import At


class Registry(StoreBase):
    """A store's trained models. `model` is `MODEL`, `MODEL@VERSION` or `MODEL@champion`."""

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

    def promote(self, model: str) -> Promotion:
        """Make `MODEL@VERSION` the champion, and return the move. An older one is a rollback."""
        from featurestore.models import registry

        catalog = self._catalog
        return registry.promote(catalog, registry.resolve_exact(catalog.snapshot(), model))

    def promotions(self, model: str | None = None) -> list[Promotion]:
        """Return every move of a model's champion, or of all models', oldest first."""
        from featurestore.models import registry

        snapshot = self._catalog.snapshot()
        if model is not None:
            registry.known_numbers(snapshot, model)
        return registry.promotions(snapshot, model)

    def compare(
        self,
        models: Sequence[str],
        *,
        dataset: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Comparison:
        """Return the models' scores on rows that none has learned from, each set against the first.

        Args:
            models: The models, the baseline first.
            dataset: The dataset to score on; by default the first model's own.
            where: An SQL condition on the view `features`, which narrows the rows.
            at: Take rows and labels from the store as it was at this version, tag or time.
        """
        from featurestore.models.evaluation.evaluate import compare

        references = [models] if isinstance(models, str) else models
        return compare(self._catalog.snapshot(at), references, dataset, where)

    def score(
        self,
        model: str,
        *,
        dataset: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        client: Any = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Scoring:
        """Write the model's predictions to the table `predictions`, for the segments that lack one.

        Args:
            model: The model.
            dataset: The dataset whose stored features are scored; by default the model's own.
            workers: Local processes. By default one a core, and none for a small dataset.
            scheduler: The address or scheduler file of a running Dask cluster.
            client: A `distributed.Client`, which is left open.
            progress: Called with the number of segments done, and of all.
        """
        from featurestore.execution.options import ClusterOptions
        from featurestore.models import registry
        from featurestore.models.inference.stored import score

        cluster, catalog = ClusterOptions(workers, scheduler, client), self._catalog
        version = registry.resolve(catalog.snapshot(), model)
        return score(catalog, version, dataset, cluster, progress)

    def export(self, model: str, output: PathLike) -> Export:
        """Write the model as an ONNX file, once onnxruntime has given its predictions from that."""
        from featurestore.models import registry
        from featurestore.models.inference.onnx import export_model, sample_inputs
        from featurestore.models.inference.predictor import load_predictor

        snapshot = self._catalog.snapshot()
        version = registry.resolve(snapshot, model)
        classifier = load_predictor(snapshot, version).classifier
        return export_model(version, classifier, sample_inputs(snapshot, version), Path(output))
