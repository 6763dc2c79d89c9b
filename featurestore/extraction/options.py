"""What a caller can ask of an extraction, and of the cluster that runs it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from featurestore.errors import UsageError

if TYPE_CHECKING:
    from featurestore.features.registry import Names
    from featurestore.readers.labels import LabelOptions

# A thousand times what a usual recording needs, so that only a hang takes longer.
DEFAULT_TIMEOUT_S = 60.0
# A killed run loses this much work at most, and a day's run leaves a log that can still be read.
DEFAULT_PUBLISH_EVERY_S = 180.0


@dataclass(frozen=True)
class ClusterOptions:
    """Where work runs. With none of the first three, on one local process a core.

    Attributes:
        workers: Number of local processes; 0 works in this process, which isolates no fault.
        scheduler: Address or scheduler file of a running Dask cluster.
        client: A `distributed.Client`, which is left open.
        timeout_s: How long a recording may show no progress before it counts as hung.
        memory_limit: Most memory of one process, such as "4GB". By default, its fair share.
    """

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    memory_limit: str | int | None = None

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise UsageError("Give only one of --workers, --scheduler and a client.")
        if self.workers is not None and self.workers < 0:
            raise UsageError(f"--workers can't be {self.workers}; give a number of processes.")
        if not 0 < self.timeout_s < math.inf:
            raise UsageError(f"--timeout-s can't be {self.timeout_s}; give a time above zero.")

    @property
    def is_remote(self) -> bool:
        """Whether the work goes to a cluster that we don't start."""
        return self.scheduler is not None or self.client is not None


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
