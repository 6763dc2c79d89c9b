"""Adding and correcting labels."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from featurestore.api.base import PathLike, StoreBase
from featurestore.arguments import checks_types

if TYPE_CHECKING:
    from featurestore.datasets.labelling import LabelResult


class Labelling(StoreBase):
    """Adding and correcting labels."""

    @checks_types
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
        span_clock: bool = False,
        label_map: PathLike | None = None,
        map_to: str | None = None,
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
            span_clock: Whether spans are times of day, and not times since the recording's start.
            label_map: A table that turns the codes in its first column into labels.
            map_to: Its column of labels, where it has several.
        """
        from featurestore.datasets.labelling import label_dataset
        from featurestore.readers.labels.read import LabelOptions

        options = LabelOptions(
            id_column=id_column,
            label_column=label_column,
            subject_column=subject_column,
            time_column=time_column,
            start_column=start_column,
            end_column=end_column,
            date_order=date_order,
            encoding=encoding,
            sheet=sheet,
            span_clock=span_clock,
            label_map=None if label_map is None else os.fspath(label_map),
            map_to=map_to,
        )
        return label_dataset(self._catalog, os.fspath(file), dataset, options)
