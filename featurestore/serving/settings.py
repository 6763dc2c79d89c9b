"""How a server is set up. This module is light, since `--help` shows its defaults."""

import math
from dataclasses import dataclass, field

from featurestore.errors import UsageError

TOKEN_VARIABLE = "FEATURESTORE_TOKEN"
BYTES_PER_MB = 1_000_000


@dataclass(frozen=True)
class Limits:
    """What requests may take of one worker.

    Attributes:
        max_body_mb: The size of a request. Ten minutes of twelve leads are about 25 MB as JSON.
        max_duration_s: The length of a request's recordings together.
        max_requests: Requests in hand at once.
        timeout_s: How long a body may take to arrive, and a reader may show no progress.
        memory_limit_mb: The memory of a process that reads uploads.
        readers: The number of those processes. With two, a file that hangs holds up no other.
    """

    max_body_mb: float = 32.0
    max_duration_s: float = 3600.0
    max_requests: int = 64
    timeout_s: float = 30.0
    memory_limit_mb: float = 2000.0
    readers: int = 2

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 < value < math.inf:
                option = name.replace("_", "-")
                raise UsageError(f"--{option} can't be {value}; give a number above zero.")


@dataclass(frozen=True)
class Settings:
    """What each worker needs to serve a store. It can be pickled."""

    store: str
    token: str = field(repr=False)
    limits: Limits = Limits()
    modules: tuple[str, ...] = ()
    quiet: bool = False
