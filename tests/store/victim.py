"""The process that gets killed. Its fork server imports this once, so each start is cheap."""

import importlib

from featurestore.features.framework.runner import warm_up
from featurestore.features.registry import resolve

# Loaded now, so that the kills fall on the work and not on imports.
for module in ("api.store", "datasets.labelling", "extraction.run", "store.erasure.erase"):
    importlib.import_module(f"featurestore.{module}")
for module in ("duckdb", "pandas", "pyarrow.dataset", "tests.store.scenarios"):
    importlib.import_module(module)
warm_up(resolve("hrv"))


def run(ward, command, path, started):
    started.send(True)
    ward.run(command, path)
