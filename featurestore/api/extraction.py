"""Adding recordings and labels."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from featurestore.api.base import PathLike, StoreBase, StoreLike, store_path
from featurestore.datasets.labelling import LabelResult
from featurestore.execution.options import DEFAULT_TIMEOUT_S, ClusterOptions
from featurestore.extraction.options import DEFAULT_PUBLISH_EVERY_S, ExtractOptions
from featurestore.extraction.results import ExtractResult, Progress

if TYPE_CHECKING:
    from featurestore.features.registry import Names


def extract(
    source: PathLike,
    store: StoreLike = None,
    *,
    dataset: str | None = None,
    features: Names | None = None,
    define: str | Sequence[str] = (),
    modules: PathLike | Sequence[PathLike] = (),
    labels: PathLike | None = None,
    subject_from: str | None = None,
    label_from: str | None = None,
    annotations: str | None = None,
    lead: str | None = None,
    fs: float | None = None,
    unit: str | None = None,
    segment_s: float | None = None,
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
    workers: int | None = None,
    scheduler: PathLike | None = None,
    client: Any = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    memory_limit: str | int | None = None,
    publish_every_s: float = DEFAULT_PUBLISH_EVERY_S,
    progress: Progress | None = None,
) -> ExtractResult:
    """Compute the features that a store lacks of the recordings in a source, and commit them.

    A recording that can't be read raises nothing: it is counted, and gets a `failed` row.

    Args:
        source: A folder, a file or a glob, local or on `s3://`.
        store: The store, which is made if there is none.
        dataset: The dataset's name. By default, that of the source's folder.
        features: Feature sets, or their names. By default the usual six, those of `modules`, and
            any other that the dataset already has.
        define: Variants of sets to compute too, such as "short=windows:m=5".
        modules: Python files or modules that declare sets of your own.
        labels: A label file.
        subject_from: A pattern that finds each recording's subject in its path.
        label_from: A pattern that finds its label there.
        annotations: The suffix of WFDB annotation files to import, such as "atr".
        lead: The channel to read. By default II, else I, else the first ECG channel.
        fs: The sampling rate in Hz of files that state none.
        unit: The unit of files that state none: "V", "mV" or "uV".
        segment_s: The length of the segments of a long recording; by default 30 s.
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
        workers: The number of local processes; by default one a core. With 0, the work is done
            in this process, where a debugger reaches it and no fault is isolated.
        scheduler: The address or scheduler file of a Dask cluster to use instead.
        client: A `distributed.Client` to use instead.
        timeout_s: How long a recording may show no progress before it counts as hung.
        memory_limit: The most memory of one process, such as "4GB".
        publish_every_s: How often a long run commits what is finished.
        progress: Called now and then with the recordings done, and the number to do.
    """
    from featurestore.extraction.run import run_extraction
    from featurestore.readers.labels.read import LabelOptions

    columns = (id_column, label_column, subject_column, time_column, start_column, end_column)
    options = ExtractOptions(
        dataset=dataset,
        features=features,
        define=define,
        modules=modules,
        labels=_text(labels),
        label_options=LabelOptions(*columns, date_order, encoding, sheet),
        subject_from=subject_from,
        label_from=label_from,
        annotations=annotations,
        lead=lead,
        fs=fs,
        unit=unit,
        segment_s=segment_s,
        moved=moved,
        prune=prune,
        retry_failed=retry_failed,
        dry_run=dry_run,
        group=group,
        publish_every_s=publish_every_s,
        cluster=ClusterOptions(workers, _text(scheduler), client, timeout_s, memory_limit),
    )
    return run_extraction(os.fspath(source), store_path(store), options, progress)


class Labelling(StoreBase):
    """Adding and correcting labels."""

    def label(
        self,
        file: PathLike,
        dataset: str | None = None,
        *,
        id_column: str | None = None,
        label_column: str | None = None,
        subject_column: str | None = None,
        time_column: str | None = None,
        start_column: str | None = None,
        end_column: str | None = None,
        date_order: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> LabelResult:
        """Give the recordings that a file names its labels, subjects, times and other columns.

        Columns are recognised by their headings; name one, or give its number, where it isn't.

        Args:
            file: A CSV or Excel file with a row for each label.
            dataset: The dataset; not needed where the store has one.
            id_column: The column of the recordings' ids.
            label_column: The column of the labels, or several with commas between.
            subject_column: The column of the subjects' ids.
            time_column: The column that says when each recording began.
            start_column: The column that says where a label's span begins.
            end_column: The column that says where it ends.
            date_order: "dmy" or "mdy", for dates like 03/04/2024.
            encoding: The code page of a file that is neither Unicode nor Windows-1252.
            sheet: The sheet of a workbook, if not the first.
        """
        from featurestore.datasets.labelling import label_dataset
        from featurestore.readers.labels.read import LabelOptions

        columns = (id_column, label_column, subject_column, time_column, start_column, end_column)
        options = LabelOptions(*columns, date_order, encoding, sheet)
        return label_dataset(self._catalog, os.fspath(file), dataset, options)


def _text(path: PathLike | None) -> str | None:
    return None if path is None else os.fspath(path)
