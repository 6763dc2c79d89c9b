"""Which version of a feature set made each recording's rows, and what follows for a model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from featurestore.datasets.settings import DatasetSettings
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, counted, listed
from featurestore.models.data.cohort import Cohort
from featurestore.models.data.features import extract_command
from featurestore.models.data.matrix import EncodedLabels
from featurestore.models.tasks import Mask
from featurestore.models.version import Input, ModelVersion, warn_of_other_revisions
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.query.quoting import literal

# Stand-ins for a revision: the set was never computed for a recording, or raised on it.
ABSENT, RAISED = "absent", "raised"


def of_one_revision(cohort: Cohort, inputs: Sequence[Input]) -> tuple[Cohort, tuple[Input, ...]]:
    """Return the cases whose rows each set's newest revision made, and the inputs with those.

    Raises if `extract` could bring other rows up to date; what it could not is left out.
    """
    computed = [part for part in inputs if not part.is_labels]
    if not computed:
        return cohort, tuple(inputs)
    revisions = _Revisions(cohort, computed)
    newest = {part.table: revisions.newest(part.table) for part in computed}
    current = revisions.cases_of({table: {revision} for table, revision in newest.items()})
    return current, tuple(replace(part, revision=newest.get(part.table, "")) for part in inputs)


def with_features(cohort: Cohort, version: ModelVersion) -> Cohort:
    """Return the cases that have the version's features, warning if other revisions made them."""
    if not version.feature_inputs:
        return cohort
    revisions = _Revisions(cohort, version.feature_inputs)
    present = {table: revisions.present(table) for table in version.feature_tables}
    usable = revisions.cases_of(present)
    warn_of_other_revisions(version, present)
    return usable


class _Revisions:
    """The revision of each table for each recording of a cohort. Masks are of recordings."""

    def __init__(self, cohort: Cohort, inputs: Sequence[Input]) -> None:
        revisions = ", ".join(
            f"if(json_exists(set_errors, {table}), '{RAISED}', "
            f"coalesce(set_versions ->> {table}, '{ABSENT}'))"
            for table in (literal(f"$.{part.table}") for part in inputs)
        )
        self._cohort = cohort
        self._datasets, self._paths, *columns = cohort.snapshot.sql(
            f"""SELECT dataset, source, {revisions}
            FROM records SEMI JOIN cases USING (dataset, record_id) ORDER BY dataset, record_id""",
            inputs={"cases": cohort.cases.select(["dataset", "record_id"])},
        ).columns
        self._of_table = {
            part.table: EncodedLabels.of(column)
            for part, column in zip(inputs, columns, strict=True)
        }

    def present(self, table: str) -> set[str]:
        """Return the revisions that made any of the table's rows."""
        return set(self._of_table[table].names) - {ABSENT, RAISED}

    def newest(self, table: str) -> str:
        """Return the highest revision. Of two with one number, it is the one with files left."""

        def recency(revision: str) -> tuple[int, bool, int, str]:
            its = self._with(table, {revision})
            return (
                int(revision.partition("+")[0]),
                bool(self._with_file(its)),
                int(its.sum()),
                revision,
            )

        present = self.present(table)
        return max(present, key=recency) if len(present) > 1 else min(present, default="")

    def cases_of(self, accepted: Mapping[str, set[str]]) -> Cohort:
        """Return the cases that have an accepted revision of each table; raise if more could."""
        raised = {table: self._with(table, {RAISED}) for table in accepted}
        outdated = {table: ~self._with(table, {*accepted[table], RAISED}) for table in accepted}
        if dataset := self._with_file(_in_any(outdated)):
            mendable = {table: its for table, its in outdated.items() if self._with_file(its)}
            raise FeatureStoreError(
                f"The rows of {listed(mendable)} are missing, or from another version of the set, "
                f"for {counted(_in_any(mendable).sum(), 'recording')}; run "
                f"{extract_command(dataset, list(mendable))} to bring them up to date (with "
                "--module for a set of your own), or leave those out with --where."
            )
        _warn_left_out(outdated, "are missing or from an older version, and whose files are gone")
        _warn_left_out(raised, "could not be computed; records.set_errors says why")
        kept = ~(_in_any(outdated) | _in_any(raised))
        if not kept.any():
            raise FeatureStoreError(
                f"No labelled recording of {self._cohort.name!r} has all of {listed(accepted)}; "
                f"run {extract_command(self._cohort.datasets[0], list(accepted))} first."
            )
        # Both the cases and these recordings are in order of their ids.
        return self._cohort.take(kept[self._cohort.records.codes])

    def _with(self, table: str, revisions: set[str]) -> Mask:
        column = self._of_table[table]
        return column.among(revisions)[column.codes]

    def _with_file(self, recordings: Mask) -> DatasetSettings | None:
        """Return the dataset of the first of the recordings whose file is still there."""
        datasets = {each.name: (each, RecordingSource(each.root)) for each in self._cohort.datasets}
        for row in np.flatnonzero(recordings):
            dataset, source = datasets[self._datasets[row].as_py()]
            if source.info(self._paths[row].as_py()):
                return dataset
        return None


def _in_any(by_table: Mapping[str, Mask]) -> Mask:
    return np.logical_or.reduce(list(by_table.values()))


def _warn_left_out(by_table: Mapping[str, Mask], why: str) -> None:
    if tables := [table for table, recordings in by_table.items() if recordings.any()]:
        count = counted(_in_any(by_table).sum(), "recording")
        message = f"Leaving out {count} whose rows of {listed(tables)} {why}."
        warnings.warn(message, FeatureStoreWarning, stacklevel=2)
