"""Where work runs: in this process, on a local Dask cluster, or on one that exists."""

import contextlib
from collections.abc import Callable, Iterator

from featurestore.execution.executor import Executor, InProcessExecutor, do_nothing
from featurestore.execution.options import ClusterOptions


@contextlib.contextmanager
def open_cluster(
    options: ClusterOptions,
    prepare: Callable[[], object] = do_nothing,
) -> Iterator[Executor]:
    """Give the cluster that the options ask for. Nothing starts or connects until it is used.

    Args:
        options: Where to run, and the limits of one item.
        prepare: Run by each new process, with no time limit: the place to import and compile.
    """
    if options.workers == 0:
        yield InProcessExecutor()
        return
    from featurestore.execution.dask import LocalDaskExecutor, RemoteDaskExecutor

    with contextlib.ExitStack() as cleanup:
        if options.is_remote:
            yield RemoteDaskExecutor(options, prepare, cleanup)
        else:
            yield LocalDaskExecutor(options, prepare, cleanup)
