"""A store that is kept open: its models stay loaded, and it follows each new version."""

import functools
import logging
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from featurestore.api.base import open_catalog
from featurestore.api.online.features import FeatureLookup, FeatureQuery
from featurestore.api.registry import LoadedModel, load_model
from featurestore.errors import FeatureStoreError, NotFoundError, UsageError
from featurestore.features.registry import resolve
from featurestore.models import registry
from featurestore.store.format.objects import MissingFileError
from featurestore.store.io.json_rows import json_rows
from featurestore.store.snapshot import Snapshot

logger = logging.getLogger("featurestore")

Result = TypeVar("Result")

MODELS_KEPT = 16
# A folder is asked for its version at every request. For a bucket that takes two round trips.
REMOTE_CHECK_EVERY_S = 1.0


@dataclass(frozen=True)
class Answer:
    """JSON, with the version of the store and of the model that it came from."""

    content: Any
    store_version: int
    model: str | None = None


class OpenVersion:
    """One version of the store, with what has been loaded from it."""

    def __init__(self, snapshot: Snapshot, modules: Sequence[str], earlier: Self | None) -> None:
        self.snapshot = snapshot
        self.features: FeatureLookup = FeatureLookup(
            snapshot, earlier.features if earlier else None
        )
        self._load = functools.lru_cache(MODELS_KEPT)(functools.partial(_load, snapshot, modules))
        self._loading = threading.Lock()

    def model(self, reference: str) -> LoadedModel:
        """Return the model that a reference means here. Many callers at once load it once."""
        with self._loading:
            return self._load(reference)

    def in_use(self) -> list[str]:
        """Return the version that each bare name means, as `MODEL@VERSION`."""
        meant = (registry.in_use(self.snapshot, name) for name in registry.numbers(self.snapshot))
        return [version.reference for version in meant if version]


class OnlineStore:
    """Predictions and lookups, each from the newest version. It never writes. Threads share it."""

    def __init__(self, path: str | os.PathLike[str], modules: Sequence[str] = ()) -> None:
        self._catalog = open_catalog(path)
        self._modules = modules
        self._open = OpenVersion(self._catalog.snapshot(), modules, None)
        self._following = threading.Lock()
        self._check_every_s = REMOTE_CHECK_EVERY_S if self._catalog.storage.is_remote else 0.0
        self._checked_at = time.monotonic()

    def warm_up(self) -> None:
        """Load the models in use, and their kernels. One that can't be loaded spares the others."""
        newest = self._newest(0.0)
        for reference in newest.in_use():
            try:
                newest.model(reference.partition("@")[0])
            except FeatureStoreError as error:
                logger.warning("%s can't be served: %s", reference, error)

    def version(self) -> int:
        """Return the number of the newest version."""
        return self._newest(self._check_every_s).snapshot.version

    def models(self) -> Answer:
        """Return every version of every model. Their SQL, which may name subjects, is left out."""

        def listed(newest: OpenVersion) -> Answer:
            in_use = newest.in_use()
            rows = [
                {
                    "name": each.name,
                    "version": each.version,
                    "aliases": each.aliases,
                    "in_use": each.reference in in_use,
                    "learner": each.learner,
                    "classes": each.classes,
                    "created_at": each.created_at.isoformat(),
                }
                for each in registry.versions(newest.snapshot)
            ]
            return Answer(rows, newest.snapshot.version)

        return self.reading(listed)

    def features(self, query: FeatureQuery) -> Answer:
        """Return rows of the view `features`."""
        return self.reading(
            lambda newest: Answer(newest.features.rows(query), newest.snapshot.version)
        )

    def predict(
        self,
        reference: str,
        signal: Sequence[Any],
        fs: float,
        leads: Sequence[str] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Answer:
        """Return the rows of `predict` for samples in mV, of which None is an invalid one."""
        try:
            samples = np.array(signal, np.float64)
        except ValueError:
            raise UsageError("The signal's rows differ in length; give a value a lead.") from None
        model, snapshot = self.model(reference)
        rows = model.predict(samples, fs, leads=leads, labels=labels)
        return Answer(json_rows(rows), snapshot.version, model.version.reference)

    def model(self, reference: str) -> tuple[LoadedModel, Snapshot]:
        """Return the model that a reference means now, and the version in which it does."""
        return self.reading(lambda newest: (newest.model(reference), newest.snapshot))

    def reading(self, read: Callable[[OpenVersion], Result]) -> Result:
        """Return `read(newest)`, begun again if `erase` or `vacuum` deletes a file under it."""
        newest = self._newest(self._check_every_s)
        while True:
            try:
                return read(newest)
            except MissingFileError:
                tried, newest = newest, self._newest(0.0)
                if newest is tried:
                    raise

    def _newest(self, most_age_s: float) -> OpenVersion:
        with self._following:
            if (now := time.monotonic()) - self._checked_at >= most_age_s:
                if self._catalog.version() != self._open.snapshot.version:
                    self._open = OpenVersion(self._catalog.snapshot(), self._modules, self._open)
                self._checked_at = now
            return self._open


def check_servable(path: str, modules: Sequence[str]) -> None:
    """Raise what would fail every request: a missing store, or a module that won't load."""
    open_catalog(path).snapshot()
    resolve(modules=modules)


def _load(snapshot: Snapshot, modules: Sequence[str], reference: str) -> LoadedModel:
    if registry.is_deleted(version := registry.resolve(snapshot, reference)):
        raise NotFoundError(
            f"{version.reference} held samples of an erased recording, and was deleted; "
            "train it again."
        )
    model = load_model(snapshot, reference, modules)
    model.warm_up()
    return model
