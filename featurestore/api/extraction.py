"""Extracting recordings into a store, and reading them into a Dask bag."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from featurestore.api.base import PathLike, StoreLike, store_path
from featurestore.arguments import checks_types
from featurestore.execution.options import DEFAULT_TIMEOUT_S
from featurestore.execution.publishing import DEFAULT_PUBLISH_EVERY_S
from featurestore.extraction.results import ExtractResult, Progress

if TYPE_CHECKING:
    from dask.bag import Bag

    from featurestore.features.registry import Names


@checks_types
def extract(
    source: PathLike,
    store: StoreLike = None,
    *,
    dataset: str | None = None,
    features: Names | None = None,
    define: str | Sequence[str] = (),
    modules: PathLike | Sequence[PathLike] = (),
    labels: PathLike | None = None,
    spans: PathLike | None = None,
    header_labels: bool = False,
    subject_from_header: bool = False,
    subject_from: str | None = None,
    label_from: str | None = None,
    annotations: str | None = None,
    lead: str | None = None,
    leads: str | Sequence[str] | None = None,
    beats: str | None = None,
    fs: float | None = None,
    unit: str | None = None,
    segment_s: float | None = None,
    split_above_s: float | None = None,
    moved: bool = False,
    prune: bool = False,
    retry_failed: bool = False,
    dry_run: bool = False,
    group: bool = False,
    id_column: str | None = None,
    label_column: str | None = None,
    subject_column: str | None = None,
    time_column: str | None = None,
    start_column: str | None = None,
    end_column: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    span_clock: bool = False,
    label_map: PathLike | None = None,
    map_to: str | None = None,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    client: Any = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    memory_limit: str | int | None = None,
    dashboard: bool = False,
    publish_every_s: float = DEFAULT_PUBLISH_EVERY_S,
    progress: Progress | None = None,
) -> ExtractResult:
    """Compute the features that a store lacks of the recordings in a source, and commit them.

    A recording that can't be read raises nothing: it is counted, and gets a `failed` row.

    Args:
        source: A folder, a file or a glob, local or on `s3://`.
        store: The store, which is made if there is none.
        dataset: The dataset's name. By default, that of the source's folder.
        features: Feature sets, or their names. By default the usual ones, those of `modules`, and
            any other that the dataset already has.
        define: Variants of sets to compute too, such as "short=windows:m=5".
        modules: Python files or modules that declare sets of your own.
        labels: A label file.
        spans: A label file whose spans become the segments.
        header_labels: Whether to take labels, age and sex from the files' headers.
        subject_from_header: Whether to take the subject from each file's patient id.
        subject_from: A pattern that finds each recording's subject in its path.
        label_from: A pattern that finds its label there.
        annotations: The suffix of WFDB annotation files to import, such as "atr".
        lead: The channel to read. By default II, else I, else the first ECG channel.
        leads: The leads to read together: "all", or their names.
        beats: The suffix of the file beside each recording that has its beats, such as "atr".
        fs: The sampling rate in Hz of files that state none.
        unit: The unit of files that state none: "V", "mV" or "uV"; for bare lists of RR
            intervals, "ms" or "s".
        segment_s: The length of the segments of a long recording; by default 30 s.
        split_above_s: The length above which a recording is cut; by default 120 s.
        moved: Whether the dataset's root has moved to this source.
        prune: Whether to remove the rows of recordings whose files are gone.
        retry_failed: Whether to try again the recordings that once crashed or hung.
        dry_run: Whether only to say what would be done.
        group: Whether a new store is open to its owner's group.
        id_column: See `Store.label`.
        label_column: See `Store.label`.
        subject_column: See `Store.label`.
        time_column: See `Store.label`.
        start_column: See `Store.label`.
        end_column: See `Store.label`.
        date_order: See `Store.label`.
        encoding: See `Store.label`.
        sheet: See `Store.label`.
        span_clock: See `Store.label`.
        label_map: See `Store.label`.
        map_to: See `Store.label`.
        workers: The number of local processes; by default one a core. With 0, the work is done
            in this process, where a debugger reaches it and a crash ends the run.
        scheduler: The address or scheduler file of a Dask cluster to use instead.
        client: A `distributed.Client` to use instead.
        timeout_s: How long a recording may show no progress before it counts as hung.
        memory_limit: The most memory of one process, such as "4GB".
        dashboard: Whether to serve Dask's dashboard on 127.0.0.1, and log its address.
        publish_every_s: How often a long run commits what is finished.
        progress: Called now and then with the recordings done, and the number to do.
    """
    keywords = dict(locals())
    from featurestore.extraction.options import ExtractOptions
    from featurestore.extraction.run import run_extraction

    del keywords["source"], keywords["store"], keywords["progress"]
    options = ExtractOptions.from_keywords(keywords)
    return run_extraction(os.fspath(source), store_path(store), options, progress)


@checks_types
def read_recordings(
    source: PathLike,
    *,
    lead: str | None = None,
    leads: str | Sequence[str] | None = None,
    beats: str | None = None,
    fs: float | None = None,
    unit: str | None = None,
    npartitions: int | None = None,
    on_error: str = "warn",
    client: Any = None,
) -> Bag:
    """Return a Dask bag of a source's recordings, each with `record_id`, `signal` and `fs_hz`.

    The source is listed now, and its files are read when the bag is computed, as `extract` reads
    them. Your functions run in Dask's own workers, where a crash isn't confined to a recording.

    Args:
        source: A folder, a file or a glob, local or on `s3://`.
        lead: See `extract`.
        leads: See `extract`. Each recording then has their samples in `leads`, by name.
        beats: See `extract`. Each recording then has `beat_times_s`.
        fs: See `extract`.
        unit: See `extract`.
        npartitions: The number of partitions; by default, several for each thread.
        on_error: For a recording that can't be read: "warn" and leave it out, or "raise".
        client: The `distributed.Client` that lists a large source; by default the current one.
    """
    from featurestore.extraction.bag import recordings_bag
    from featurestore.readers.options import ReadOptions

    read = ReadOptions(lead=lead, fs=fs, unit=unit, beats=beats, leads=leads)
    return recordings_bag(os.fspath(source), read, npartitions, on_error, client)
