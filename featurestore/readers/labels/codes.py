"""Label maps: tables that say which label each code stands for."""

import functools
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from featurestore.errors import ReadError, counted, listed
from featurestore.readers.labels import cells
from featurestore.readers.labels.sheet import TITLE_ROWS, Sheet, read_sheet
from featurestore.readers.tabular import headers

logger = logging.getLogger("featurestore")

SAMPLED_CELLS = 200
EXAMPLES = 5


class UnknownCodesError(ReadError):
    """A label file that holds none of a label map's codes."""


@dataclass(frozen=True)
class LabelMap:
    """The labels that each code stands for, which may be none or several."""

    labels: Mapping[str, Sequence[str]]

    @functools.cached_property
    def _caseless(self) -> dict[str, Sequence[str]]:
        return {code.casefold(): labels for code, labels in self.labels.items()}

    def knows(self, code: str) -> bool:
        """Return whether the map has a row for the code."""
        return code.casefold() in self._caseless

    def labels_of(self, code: str) -> Sequence[str]:
        """Return a code's labels. Letter case is ignored where nothing fits as it is written."""
        return self.labels.get(code, self._caseless.get(code.casefold(), ()))

    def share_known(self, column: Sequence[str]) -> float:
        """Return the share of a column's first cells that hold one of the codes."""
        sample = cells.texts(column[:SAMPLED_CELLS])
        known = (any(map(self.knows, [cell, *cells.items(cell, True)])) for cell in sample if cell)
        return sum(known) / len(sample)

    def check_codes(self, codes: Iterable[str], source: str) -> None:
        """Say which codes the map lacks, and refuse it if that is all of them."""
        distinct = list(dict.fromkeys(codes))
        unknown = [code for code in distinct if not self.knows(code)]
        if unknown and len(unknown) == len(distinct):
            raise UnknownCodesError(
                f"No code in {source} ({listed(unknown, EXAMPLES)}) is in the first column of the "
                f"label map ({listed(self.labels, EXAMPLES)}); check both, and --label-column."
            )
        if unknown:
            logger.info(
                f"Dropped {counted(len(unknown), 'code')} in {source} that the label map lacks: "
                f"{listed(unknown, EXAMPLES)}."
            )


def read_label_map(path: str, column: str | None, encoding: str | None = None) -> LabelMap:
    """Return the map from a table's first column to the one named, or to its only other one."""
    sheet = read_sheet(path, lambda _cell: False, encoding)
    place, first_row = _find_column(sheet, column)
    codes, values = (cells.texts(sheet.columns[index][first_row:]) for index in (0, place))
    labels: dict[str, list[str]] = {}
    for code, value in zip(codes, values, strict=True):
        if code is not None:
            own = labels.setdefault(code, [])
            own += [
                label for label in cells.items(value or "", False) if label and label not in own
            ]
    if not any(labels.values()):
        raise ReadError(f"{path} gives no code a label; give --map-to a column that has values.")
    return LabelMap(labels)


def _find_column(sheet: Sheet, name: str | None) -> tuple[int, int]:
    """Return the column of labels, and the first row below its heading."""
    if name is None and len(sheet.columns) == 2:
        return 1, 0
    top = list(zip(*(column[:TITLE_ROWS] for column in sheet.columns), strict=True))
    for spelling in (str, headers.snake_case) if name else ():
        for row, headings in enumerate(top):
            spelled = [spelling(heading) for heading in headings]
            if spelling(str(name)) in spelled[1:]:
                return spelled.index(spelling(str(name)), 1), row + 1
    if name and name.isdecimal() and 2 <= int(name) <= len(sheet.columns):
        return int(name) - 1, 0
    if len(sheet.columns) < 2:
        raise ReadError(f"{sheet.path} has one column; a label map needs codes and their labels.")
    fullest = max(top, key=lambda headings: sum(map(bool, headings[1:])))
    problem = f"has no column {name!r}" if name else "has several columns"
    raise ReadError(
        f"{sheet.path} {problem} after its first, which must hold the codes; "
        f"give --map-to one of {listed(filter(None, fullest[1:]))}."
    )
