"""What a caller can ask of an extraction."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from featurestore.errors import UsageError
from featurestore.execution.options import ClusterOptions

if TYPE_CHECKING:
    from featurestore.features.registry import Names
    from featurestore.readers.labels.read import LabelOptions

# A killed run loses this much work at most, and a day's run leaves a log that can still be read.
DEFAULT_PUBLISH_EVERY_S = 180.0


@dataclass(frozen=True)
class ExtractOptions:
    """All that `featurestore.extract` takes besides the source and the store; see there."""

    dataset: str | None = None
    features: Names | None = None
    define: str | Sequence[str] = ()
    modules: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = ()
    labels: str | None = None
    label_options: LabelOptions | None = None
    subject_from: str | None = None
    label_from: str | None = None
    annotations: str | None = None
    lead: str | None = None
    fs: float | None = None
    unit: str | None = None
    segment_s: float | None = None
    moved: bool = False
    prune: bool = False
    retry_failed: bool = False
    dry_run: bool = False
    group: bool = False
    publish_every_s: float = DEFAULT_PUBLISH_EVERY_S
    cluster: ClusterOptions = field(default_factory=ClusterOptions)

    def __post_init__(self) -> None:
        if not self.publish_every_s >= 0:
            raise UsageError(f"--publish-every-s can't be {self.publish_every_s}; give a time.")
