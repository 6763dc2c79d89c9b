"""The options that say how to read a label file, for `extract` and `label`."""

from typing import Annotated, Any

from typer import Option


def _option(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, rich_help_panel="Label file")


IdColumn = Annotated[str | None, _option("--id-column", "NAME", "Column of the recordings' ids.")]
LabelColumn = Annotated[str | None, _option("--label-column", "A,B", "Column(s) of the labels.")]
SubjectColumn = Annotated[str | None, _option("--subject-column", "NAME", "Column of subjects.")]
TimeColumn = Annotated[str | None, _option("--time-column", "NAME", "Column of recording times.")]
StartColumn = Annotated[str | None, _option("--start-column", "NAME", "Column of spans' starts.")]
EndColumn = Annotated[str | None, _option("--end-column", "NAME", "Column of spans' ends.")]
DateOrder = Annotated[str | None, _option("--date-order", "dmy|mdy", "How to read 03/04/2024.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "Code page, such as cp1251.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "Sheet of a workbook, if not the first.")]
