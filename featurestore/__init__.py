"""An ECG feature store: extract once, query with SQL, train and retrain rhythm classifiers.

The names in `__all__` are the public interface. Each is imported on first use, so that
`import featurestore` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from featurestore.api.extraction import extract, read_recordings
    from featurestore.api.features import compute_features, feature_set
    from featurestore.api.inspection import inspect
    from featurestore.api.models import evaluate, predict, train
    from featurestore.api.signal import classify_beats, delineate, detect_beats
    from featurestore.api.store import Store
    from featurestore.errors import FeatureStoreError, FeatureStoreWarning

__version__ = "0.1.0"

__all__ = [
    "FeatureStoreError",
    "FeatureStoreWarning",
    "Store",
    "classify_beats",
    "compute_features",
    "delineate",
    "detect_beats",
    "evaluate",
    "extract",
    "feature_set",
    "inspect",
    "predict",
    "read_recordings",
    "train",
]

_MODULE_OF = {
    "FeatureStoreError": "errors",
    "FeatureStoreWarning": "errors",
    "Store": "api.store",
    "classify_beats": "api.signal",
    "compute_features": "api.features",
    "delineate": "api.signal",
    "detect_beats": "api.signal",
    "evaluate": "api.models",
    "extract": "api.extraction",
    "feature_set": "api.features",
    "inspect": "api.inspection",
    "predict": "api.models",
    "read_recordings": "api.extraction",
    "train": "api.models",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
