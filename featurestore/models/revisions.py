"""Which version of a feature set made each recording's rows, and what follows for a model."""

from __future__ import annotations

import collections
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, counted, listed
from featurestore.extraction.records import by_set
from featurestore.models.cohort import Cohort
from featurestore.models.predictor import warn_of_other_revisions
from featurestore.models.selection import extract_command
from featurestore.models.version import Input, ModelVersion
from featurestore.readers.source import Source
from featurestore.store.quoting import literal

# Stand-ins for a revision: the set was never computed for a recording, or raised on it.
ABSENT, RAISED = "absent", "raised"

Files = dict[str, str]
"""The main file of each of some recordings, by its id."""


def of_one_revision(cohort: Cohort, inputs: Sequence[Input]) -> tuple[Cohort, tuple[Input, ...]]:
    """Return the cases whose rows each set's newest revision made, and the inputs with those.

    Raises if `extract` could bring other rows up to date; what it could not is left out.
    """
    grouped = _by_revision(cohort, inputs)
    newest = {table: _newest(cohort, groups) for table, groups in grouped.items()}
    current = _without_others(cohort, grouped, {table: {newest[table]} for table in newest})
    return current, tuple(replace(part, revision=newest[part.table]) for part in inputs)


def with_features(cohort: Cohort, version: ModelVersion) -> Cohort:
    """Return the cases that have the version's features, warning if other revisions made them."""
    grouped = _by_revision(cohort, version.lineage.inputs)
    present = {table: groups.keys() - {ABSENT, RAISED} for table, groups in grouped.items()}
    usable = _without_others(cohort, grouped, present)
    warn_of_other_revisions(version, present)
    return usable


def _by_revision(cohort: Cohort, inputs: Sequence[Input]) -> dict[str, dict[str, Files]]:
    """Return, for each table, the cohort's recordings by the revision that made their rows."""
    records = cohort.snapshot.sql(
        f"""SELECT set_versions, set_errors, list(record_id), list(source) FROM records
        WHERE dataset = {literal(cohort.dataset.name)}
            AND record_id IN (SELECT record_id FROM cases) GROUP BY ALL""",
        inputs={"cases": cohort.cases.select(["record_id"])},
    )
    grouped: dict[str, dict[str, Files]] = {
        part.table: collections.defaultdict(dict) for part in inputs
    }
    for versions, errors, record_ids, paths in zip(*records.to_pydict().values(), strict=True):
        for table, groups in grouped.items():
            revision = RAISED if table in by_set(errors) else by_set(versions).get(table, ABSENT)
            groups[revision].update(zip(record_ids, paths, strict=True))
    return grouped


def _newest(cohort: Cohort, groups: Mapping[str, Files]) -> str:
    """Return the highest revision. Of two with one number, it is the one whose files are there."""
    revisions = groups.keys() - {ABSENT, RAISED}
    if len(revisions) <= 1:
        return min(revisions, default="")

    def age(revision: str) -> tuple[int, bool, int, str]:
        files = groups[revision]
        return int(revision.partition("+")[0]), _any_exists(cohort, files), len(files), revision

    return max(revisions, key=age)


def _without_others(
    cohort: Cohort, grouped: Mapping[str, Mapping[str, Files]], accepted: Mapping[str, set[str]]
) -> Cohort:
    outdated: dict[str, Files] = collections.defaultdict(dict)
    raised: dict[str, Files] = collections.defaultdict(dict)
    for table, groups in grouped.items():
        for revision in groups.keys() - accepted[table]:
            (raised if revision == RAISED else outdated)[table] |= groups[revision]
    if mendable := [table for table, files in outdated.items() if _any_exists(cohort, files)]:
        count = counted(len(_ids(outdated[table] for table in mendable)), "recording")
        raise FeatureStoreError(
            f"The rows of {listed(mendable)} are missing, or from another version of the set, "
            f"for {count}; run {extract_command(cohort.dataset, mendable)} to bring them up to "
            "date (with --module for a set of your own), or leave those out with --where."
        )
    _warn_left_out(outdated, "are missing or from an older version, and whose files are gone")
    _warn_left_out(raised, "could not be computed; records.set_errors says why")
    left_out = cohort.records.among(_ids([*outdated.values(), *raised.values()]))
    if left_out.all():
        raise FeatureStoreError(
            f"No labelled recording of {cohort.dataset.name!r} has all of {listed(grouped)}; "
            f"run {extract_command(cohort.dataset, list(grouped))} first."
        )
    return cohort.take(~left_out[cohort.records.codes])


def _warn_left_out(by_table: Mapping[str, Files], why: str) -> None:
    if by_table:
        count = counted(len(_ids(by_table.values())), "recording")
        message = f"Leaving out {count} whose rows of {listed(by_table)} {why}."
        warnings.warn(message, FeatureStoreWarning, stacklevel=2)


def _ids(groups: Iterable[Files]) -> set[str]:
    return {record_id for files in groups for record_id in files}


def _any_exists(cohort: Cohort, files: Files) -> bool:
    source = Source(cohort.dataset.root)
    return any(source.info(path) for path in files.values())
