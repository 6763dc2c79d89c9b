"""Publishing a long run's results as they come, so that a killed run loses little."""

import contextlib
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from featurestore.errors import FeatureStoreError

# A killed run loses this much work at most, and a day's run leaves a log that can still be read.
DEFAULT_PUBLISH_EVERY_S = 180.0
# The descriptions of their files wait in the driver.
MOST_WAITING_RESULTS = 500

Result = TypeVar("Result")


def publish_on_a_timer(
    results: Iterable[Result],
    publish: Callable[[list[Result]], object],
    every_s: float = DEFAULT_PUBLISH_EVERY_S,
    on_stop: Callable[[list[Result]], object] | None = None,
) -> list[Result]:
    """Publish what has come every so often, and return what is left for the last commit.

    Args:
        results: Finished partitions, in any order.
        publish: Commits some of them. None is offered twice, even if this raises.
        every_s: The time from the end of one commit to the next.
        on_stop: Takes its place when Ctrl-C or an error ends the run, and the cluster may be gone.
    """
    waiting: list[Result] = []
    published_at = time.monotonic()
    try:
        for result in results:
            waiting.append(result)
            if len(waiting) >= MOST_WAITING_RESULTS or time.monotonic() - published_at >= every_s:
                due, waiting = waiting, []
                publish(due)
                published_at = time.monotonic()
    except (KeyboardInterrupt, SystemExit, FeatureStoreError):
        # Should this fail too, the first error says more.
        with contextlib.suppress(FeatureStoreError, OSError):
            if waiting:
                (on_stop or publish)(waiting)
        raise
    return waiting
