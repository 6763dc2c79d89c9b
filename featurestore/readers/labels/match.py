"""Which recording each id of a label file means, and what a recording's path says of it."""

import collections
import logging
import posixpath
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from featurestore.errors import FeatureStoreWarning, ReadError, UsageError, counted, listed
from featurestore.readers.formats.registry import FORMAT_BY_SUFFIX

logger = logging.getLogger("featurestore")

ONE_A_RECORDING = {"subject_id": "subjects", "recorded_at": "times"}
PACKING = re.compile(r"\.gz$|\.zip(?=/)", re.IGNORECASE)
TAGGED_NUMBER = re.compile(r"(?<![^/])(\d+)[_-][A-Za-z]+$")

SHORTHANDS = {
    "folder": r"([^/]+)/[^/]+$",
    "parent": r"([^/]+)/[^/]+$",
    "top": r"^([^/]+)/",
    "name": r"([^/]+)$",
}
PLACEHOLDER = re.compile(r"\{([A-Za-z_]*)\}")
TEMPLATE_PART = re.compile(r"(\{[A-Za-z_]*\}|\*\*/|\*|\?)")
WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
FORMS = "folder, top, name, a template like {subject}_*, or a regular expression with a group"


@dataclass(frozen=True)
class MatchedLabels:
    """The labels of known recordings, and the ids, as written, that mean none or several."""

    table: pa.Table
    unmatched: list[str]


def match_labels(labels: pa.Table, record_ids: Iterable[str], folder: str = "") -> MatchedLabels:
    """Return the labels under the recordings' own ids, each with its `rank`, repeats left out.

    Args:
        labels: From `read_labels`.
        record_ids: All the dataset's recordings.
        folder: Where the label file lies below the root, if it does. Ids are sought there first.

    Raises:
        ReadError: If a recording is given two subjects or two times.
    """
    written = labels["record_id"].to_pylist()
    distinct = list(dict.fromkeys(written))
    meant = match_ids(distinct, record_ids, folder)
    own_ids = [meant.get(text) for text in written]

    spans = list(zip(labels["start_s"].to_pylist(), labels["end_s"].to_pylist(), strict=True))
    names = labels["label"].to_pylist()
    labelled = {(own, span) for own, span, name in zip(own_ids, spans, names, strict=True) if name}
    seen, rows, ranks = set(), [], []
    next_rank: collections.Counter[tuple[str, Any]] = collections.Counter()
    for row, (record_id, span, name) in enumerate(zip(own_ids, spans, names, strict=True)):
        is_needless = (record_id, span, name) in seen or (
            not name and (record_id, span) in labelled
        )
        if record_id is not None and not is_needless:
            seen.add((record_id, span, name))
            rows.append(row)
            ranks.append(next_rank[record_id, span])
            next_rank[record_id, span] += 1

    table = labels.set_column(0, "record_id", pa.array(own_ids, pa.string()))
    for name in ONE_A_RECORDING:
        table = table.set_column(
            table.column_names.index(name), name, _shared(labels, name, own_ids)
        )
    table = table.take(pa.array(rows, pa.int64())).add_column(
        2, "rank", pa.array(ranks, pa.int32())
    )
    return MatchedLabels(table, [text for text in distinct if text not in meant])


def match_ids(written: list[str], record_ids: Iterable[str], folder: str = "") -> dict[str, str]:
    """Return the recording that each id means, leaving out those that mean none or several.

    An id may have an extension, and more or fewer folders. Where nothing fits as it is written,
    letter case is ignored, and then the leading zeros that a spreadsheet drops. If even then no id
    fits, a number may mean the name that has a tag after it: 5 is 00005_lr.
    """
    known = set(record_ids)
    prefix = folder.strip("/") + "/" if folder.strip("/") else ""
    meant = {text: text for text in written if text in known}
    meant |= {text: prefix + text for text in written if prefix and prefix + text in known}
    spellings: list[Callable[[str], str]] = [_composed, _caseless]
    if not any(_name(text).startswith("0") and _name(text) != "0" for text in written):
        spellings.append(_without_zeros)
    if all(_name(text).isdecimal() for text in written):
        spellings.append(_without_tag)

    ambiguous: list[str] = []
    for spelling in spellings:
        settled = {*meant, *ambiguous}
        waiting = [text for text in written if text not in settled]
        if not waiting or (spelling is _without_tag and meant):
            break
        # A looser reading may not take a recording that a stricter one has found.
        candidates = known if spelling is _composed else known - set(meant.values())
        if spelling is _without_tag:
            candidates = set(filter(TAGGED_NUMBER.search, candidates))
        found, unclear = _match_by_name(waiting, candidates, prefix, spelling, meant)
        if found and spelling is _without_zeros:
            logger.info(f"Matched {counted(len(found), 'id')} that had lost their leading zeros.")
        if found and spelling is _without_tag:
            text, record_id = next(iter(found.items()))
            logger.info(f"Matched {counted(len(found), 'id')} by number: {text} is {record_id}.")
        meant |= found
        ambiguous += unclear
    if ambiguous:
        warnings.warn(
            f"Left out {counted(len(ambiguous), 'id')} that could mean several recordings, or "
            f"share one ({listed(ambiguous, most=3)}); write them with their folders.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    return meant


def _match_by_name(
    written: list[str],
    known: set[str],
    prefix: str,
    spelling: Callable[[str], str],
    settled: dict[str, str],
) -> tuple[dict[str, str], list[str]]:
    """Return the ids that fit one recording, and those that fit several."""
    by_path, by_ending = collections.defaultdict(list), collections.defaultdict(list)
    wanted_names = {_name(spelling(form)) for text in written for form in path_forms(text)}
    for record_id in known:
        path = spelling(record_id)
        if _name(path) in wanted_names:
            by_path[path].append(record_id)
            for ending in _endings(path):
                by_ending[ending].append(record_id)

    found, ambiguous, deeper = {}, [], collections.defaultdict(list)
    for text in written:
        paths = [spelling(form) for form in path_forms(text)]
        tries = [by_path.get(spelling(prefix) + path) for path in paths]
        tries += [index.get(path) for index in (by_path, by_ending) for path in paths]
        if fits := next(filter(None, tries), None):
            if len(fits) == 1:
                found[text] = fits[0]
            else:
                ambiguous.append(text)
        elif fits := next((by_path[e] for p in paths for e in _endings(p) if e in by_path), None):
            deeper[fits[0]].append((text, len(fits)))

    # Ids with folders that the root lacks: a/1 and b/1 can't both be the recording 1.
    taken = {*settled.values(), *found.values()}
    for record_id, claims in deeper.items():
        is_clear = len({path_forms(text)[-1] for text, _ in claims}) == 1 and claims[0][1] == 1
        if record_id not in taken and is_clear:
            found |= {text: record_id for text, _ in claims}
        elif record_id not in taken:
            ambiguous += [text for text, _ in claims]
    return found, ambiguous


def path_forms(text: str) -> list[str]:
    """Return an id as a plain path, and then as the id of the file that it may name."""
    path = posixpath.normpath(text.replace("\\", "/"))
    unpacked = PACKING.sub("", path)
    stem, suffix = posixpath.splitext(unpacked)
    bare = stem if suffix.lower() in FORMAT_BY_SUFFIX else unpacked
    return [path] if bare == path else [path, bare]


def _endings(path: str) -> list[str]:
    """Return the path less one folder, less two, and so on."""
    parts = path.split("/")
    return ["/".join(parts[first:]) for first in range(1, len(parts))]


def _name(path: str) -> str:
    return path.rpartition("/")[2]


def _composed(path: str) -> str:
    return unicodedata.normalize("NFC", path)


def _caseless(path: str) -> str:
    return _composed(path).casefold()


def _without_zeros(path: str) -> str:
    folder, slash, name = _caseless(path).rpartition("/")
    return folder + slash + (name.lstrip("0") or "0" if name.isdecimal() else name)


def _without_tag(path: str) -> str:
    return _without_zeros(TAGGED_NUMBER.sub(r"\1", path))


def _shared(labels: pa.Table, name: str, record_ids: list[str | None]) -> pa.Array:
    """Return a column with each recording's one value on all its rows."""
    value_of: dict[str | None, Any] = {}
    for record_id, value in zip(record_ids, labels[name].to_pylist(), strict=True):
        if record_id is None or value is None:
            continue
        if value_of.setdefault(record_id, value) != value:
            raise ReadError(
                f"The labels give the recording {record_id!r} two {ONE_A_RECORDING[name]}, "
                f"{value_of[record_id]} and {value}; keep one."
            )
    return pa.array([value_of.get(record_id) for record_id in record_ids], labels[name].type)


class PathPattern:
    """A way to take one piece of text from a recording's path below the root.

    The pattern is one of:

    - `folder`, `top` or `name`: the folder that holds the file, the first folder below the root,
      or the file's name without its extension.
    - A template for the end of the path, or from the root if it starts with a slash, with
      wildcards and a placeholder: `{subject}_*`, `/{label}/{subject}/*`.
    - A regular expression, found anywhere in the path. Its group is taken, else all of it.

    Of several placeholders or groups, the one that is named as the option is taken, else the first.
    """

    def __init__(self, text: str, option: str = "--subject-from") -> None:
        """Compile the pattern that `option` was given."""
        self.text = text
        is_template = PLACEHOLDER.search(text) is not None
        try:
            self._regex = re.compile(
                _translated(text) if is_template else SHORTHANDS.get(text, text)
            )
        except re.error as error:
            raise UsageError(f"{option} {text!r} is no pattern ({error}); give {FORMS}.") from None
        if not self._regex.groups and re.fullmatch(r"[\w -]*", text):
            raise UsageError(f"{option} {text!r} would be the same for all; give {FORMS}.")
        role = option.strip("-").removesuffix("-from")
        named = (number for name, number in self._regex.groupindex.items() if name.startswith(role))
        self._group = next(named, min(self._regex.groups, 1))

    def find(self, record_id: str, path: str | None = None) -> str | None:
        """Return the piece of the id, else of `path` or of the bare name, or None."""
        for text in (record_id, path, record_id.rpartition("/")[2]):
            if text and (found := self._regex.search(text)) and found[self._group]:
                return found[self._group]
        return None


def _translated(template: str) -> str:
    pieces = ["^" if template.startswith("/") else "(?:^|/)"]
    for part in TEMPLATE_PART.split(template.lstrip("/")):
        if placeholder := PLACEHOLDER.fullmatch(part):
            pieces.append(f"(?P<{placeholder[1]}>[^/]+?)" if placeholder[1] else "([^/]+?)")
        else:
            pieces.append(WILDCARDS.get(part, re.escape(part)))
    return "".join(pieces) + (".+$" if template.endswith("/") else "$")
