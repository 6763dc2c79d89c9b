"""Pictures of recordings, and the report."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from featurestore.api.base import PathLike, StoreBase

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reports(StoreBase):
    """Pictures of recordings, and the report."""

    def plot(
        self,
        record: PathLike,
        output: PathLike | None = None,
        *,
        dataset: str | None = None,
        model: str | None = None,
        start: float = 0.0,
        duration: float | None = None,
        lead: str | None = None,
        fs: float | None = None,
        unit: str | None = None,
    ) -> Figure:
        """Draw a recording on ECG paper, with its waves, RR intervals and a model's predictions.

        Args:
            record: The id of a recording in the store, or else the path of a file.
            output: A file to save the picture as: .png, .svg or .pdf.
            dataset: The recording's dataset, where several have that id.
            model: Whose predictions to show; by default the dataset's model, if it has just one.
            start: The second at which the paper begins.
            duration: How many seconds the paper shows; by default 30.
            lead: For a file, the channel to read.
            fs: For a file that states none, the sampling rate in Hz.
            unit: For a file that states none, the unit.
        """
        from featurestore.readers.options import ReadOptions
        from featurestore.reports import plot
        from featurestore.reports.plot_data import find_plot_data
        from featurestore.store.catalog import Catalog

        needs_store = dataset or model or Catalog.exists(self.path)
        snapshot = self._catalog.snapshot() if needs_store else None
        data = find_plot_data(snapshot, str(record), dataset, model, ReadOptions(lead, fs, unit))
        figure = plot.draw(data, start, duration)
        if output is not None:
            plot.save(figure, Path(output))
        return figure

    def report(
        self,
        output: PathLike,
        *,
        dataset: str | None = None,
        model: str | None = None,
        show_ids: bool = False,
    ) -> None:
        """Write one HTML file on the store's datasets and models.

        Args:
            output: The file.
            dataset: The one dataset to report on; by default all.
            model: The name of the one model to report on; by default all.
            show_ids: Include what may name a subject: an example of each error, and cohorts' SQL.
        """
        from featurestore.reports.report import write_report

        write_report(
            self._catalog.snapshot(),
            Path(output),
            datasets=[dataset] if dataset else None,
            models=[model] if model else None,
            show_ids=show_ids,
        )

    def _repr_html_(self) -> str | None:
        from featurestore.reports.report import store_summary
        from featurestore.store.catalog import Catalog

        return store_summary(self._catalog.snapshot()) if Catalog.exists(self.path) else None
