"""The process that gets killed. Its fork server imports this once, so each start is cheap."""

import featurestore
import featurestore.extraction.labelling
import featurestore.extraction.run
import featurestore.store.delta
import featurestore.store.erasure
import featurestore.store.rewrite
from featurestore.features.registry import resolve
from featurestore.features.runner import warm_up

warm_up(resolve("hrv"))
featurestore.Store  # noqa: B018
__import__("pyarrow.dataset")
__import__("pandas")


def run(ward, command, path, started):
    started.send(True)
    ward.run(command, path)
