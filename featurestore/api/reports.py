"""Pictures of recordings, and the report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from featurestore.api.base import PathLike, StoreBase
from featurestore.arguments import checks_types
from featurestore.errors import UsageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from featurestore.store.snapshot import Snapshot


class Reports(StoreBase):
    """Pictures of recordings, and the report."""

    @checks_types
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
        leads: str | Sequence[str] | None = None,
        beats: str | None = None,
    ) -> Figure:
        """Draw a recording on ECG paper, with its waves, RR intervals and a model's predictions.

        Args:
            record: The id of a recording in the store, or else the path of a file.
            output: A file to save the picture as: .png, .svg or .pdf.
            dataset: The recording's dataset, where several have that id.
            model: Whose predictions to show; by default the dataset's model, if it has just one.
            start: The second at which the paper begins.
            duration: How many seconds the paper shows; by default 30, or 10 of several leads.
            lead: For a file, the channel to read.
            fs: For a file that states none, the sampling rate in Hz.
            unit: For a file that states none, the unit.
            leads: For a file, "all" or the leads to draw: twelve make the standard sheet.
            beats: For a file, the suffix of the file beside it that holds its beats.
        """
        from featurestore.readers.options import ReadOptions
        from featurestore.reports import plot
        from featurestore.reports.plot_data import find_plot_data

        snapshot = self._snapshot_if(dataset or model)
        options = ReadOptions(lead=lead, fs=fs, unit=unit, leads=leads, beats=beats)
        data = find_plot_data(snapshot, str(record), dataset, model, options)
        figure = plot.draw(data, start, duration)
        if output is not None:
            plot.save(figure, Path(output))
        return figure

    @checks_types
    def report(
        self,
        output: PathLike,
        *,
        dataset: str | None = None,
        model: str | None = None,
        show_ids: bool = False,
        record: PathLike | None = None,
    ) -> None:
        """Write one HTML file on the store's datasets and models, or on one recording.

        Args:
            output: The file.
            dataset: The one dataset to report on; by default all.
            model: The name of the one model to report on; by default all.
            show_ids: Include what may name a subject: an example of each error, and cohorts' SQL.
            record: The id of a recording in the store, or else the path of a file. The page is then
                that recording's: its summary, heart rate, episodes, counts by hour and strips.
        """
        from featurestore.reports.report import write_record_page, write_report

        if record is not None:
            if model:
                raise UsageError("A recording's page shows no model; use `plot --model` for that.")
            write_record_page(
                self._snapshot_if(dataset), str(record), dataset, Path(output), show_ids
            )
            return
        write_report(
            self._catalog.snapshot(),
            Path(output),
            datasets=[dataset] if dataset else None,
            models=[model] if model else None,
            show_ids=show_ids,
        )

    def _snapshot_if(self, is_needed: object) -> Snapshot | None:
        """Return the newest version. A file can be drawn where there is no store."""
        from featurestore.store.catalog import Catalog

        return self._catalog.snapshot() if is_needed or Catalog.exists(self.path) else None

    def _repr_html_(self) -> str | None:
        from featurestore.reports.report import store_summary

        snapshot = self._snapshot_if(False)
        return store_summary(snapshot) if snapshot else None
