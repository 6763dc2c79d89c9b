"""What a caller can ask of the cluster."""

import math
from dataclasses import dataclass
from typing import Any

from featurestore.errors import UsageError

# A thousand times what a usual item needs, so that only a hang takes longer.
DEFAULT_TIMEOUT_S = 60.0


@dataclass(frozen=True)
class ClusterOptions:
    """Where work runs. With none of the first three, on one local process a core.

    Attributes:
        workers: Number of local processes; 0 works in this process, which survives no crash.
        scheduler: Address or scheduler file of a running Dask cluster.
        client: A `distributed.Client`, which is left open.
        timeout_s: How long an item may show no progress before it counts as hung.
        memory_limit: Most memory of one process, such as "4GB". By default, its fair share.
        dashboard: Whether a local cluster serves Dask's dashboard, and its address is logged.
    """

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    memory_limit: str | int | None = None
    dashboard: bool = False

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise UsageError("Give only one of --workers, --scheduler and a client.")
        if self.workers is not None and self.workers < 0:
            raise UsageError(f"--workers can't be {self.workers}; give a number of processes.")
        if self.dashboard and self.workers == 0:
            raise UsageError("--workers 0 starts no cluster, so there is no --dashboard.")
        if not 0 < self.timeout_s < math.inf:
            raise UsageError(f"--timeout-s can't be {self.timeout_s}; give a time above zero.")

    @property
    def is_local(self) -> bool:
        """Whether the work goes to processes that we start."""
        return not self.is_remote and self.workers != 0

    @property
    def is_remote(self) -> bool:
        """Whether the work goes to a cluster that we don't start."""
        return self.scheduler is not None or self.client is not None
