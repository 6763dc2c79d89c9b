"""What a caller can ask of an extraction."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

from featurestore.errors import UsageError
from featurestore.execution.options import ClusterOptions
from featurestore.execution.publishing import DEFAULT_PUBLISH_EVERY_S
from featurestore.readers.labels.read import LabelOptions
from featurestore.readers.options import ReadOptions

if TYPE_CHECKING:
    from featurestore.features.registry import Names


@dataclass(frozen=True)
class ExtractOptions:
    """All that `featurestore.extract` takes besides the source and the store; see there."""

    dataset: str | None = None
    features: Names | None = None
    define: str | Sequence[str] = ()
    modules: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = ()
    labels: str | None = None
    label_options: LabelOptions = field(default_factory=LabelOptions)
    spans: str | None = None
    header_labels: bool = False
    subject_from_header: bool = False
    subject_from: str | None = None
    label_from: str | None = None
    annotations: str | None = None
    read: ReadOptions = field(default_factory=ReadOptions)
    segment_s: float | None = None
    split_above_s: float | None = None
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

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Return the options that public keywords, or a job's keys, give by their names.

        Each goes to the field of its name, here or in a nested group. One that has no field is a
        TypeError, so that none is dropped unnoticed.
        """
        left = {
            name: os.fspath(value) if isinstance(value, os.PathLike) else value
            for name, value in keywords.items()
        }

        def take(group: type[Any]) -> Any:
            names = [each.name for each in fields(group) if each.name in left]
            return group(**{name: left.pop(name) for name in names})

        read, label_options, cluster = take(ReadOptions), take(LabelOptions), take(ClusterOptions)
        return cls(read=read, label_options=label_options, cluster=cluster, **left)
