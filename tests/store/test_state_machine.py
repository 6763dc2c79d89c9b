"""Any sequence of commands leaves a store that agrees with a plain dictionary."""

import copy
import shutil
import tempfile
import warnings
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from featurestore import FeatureStoreWarning, Store
from tests.store import toy
from tests.store.scenarios import ROUNDS, extract, record

SUBJECT_OF = {"rec-ann-1": "ann", "rec-ann-2": "ann", "rec-bob": "bob", "rec-cy": "cyd"}
NAMES = st.sampled_from(sorted(SUBJECT_OF))
RATES = st.sampled_from([50, 70, 90])
PICKS = st.integers(0, 11)
ROWS = """select record_id, round(3000 / median_nn_ms + 0.5) * 20 - 10 as rate, label, subject_id
    from features"""


def picked(choices, pick):
    return sorted(choices)[pick % len(choices)]


class Commands(RuleBasedStateMachine):
    """`rows` is {record_id: (heart rate, label, subject)}; `history` has it for each version."""

    def __init__(self):
        super().__init__()
        self.base = Path(tempfile.mkdtemp())
        self.store = Store(self.base / "store")
        self.files, self.rows, self.history, self.tags = {}, {}, {}, {}
        self.erased = set()

    def teardown(self):
        try:
            for at, version in (self.tags | {version: version for version in self.history}).items():
                assert self.read(at) == self.history[version]
            assert not self.history or self.store.verify().ok
        finally:
            shutil.rmtree(self.base)

    def read(self, at=None):
        found = [tuple(row.values()) for row in self.store.sql(ROWS, at).to_pylist()]
        assert len({row[0] for row in found}) == len(found)
        return {row[0]: row[1:] for row in found}

    @initialize()
    def begin(self):
        for name in ("rec-ann-1", "rec-bob"):
            self.write_file(name, 70)
        self.extract()

    @rule(name=NAMES, rate=RATES, then_extract=st.booleans())
    def write_file(self, name, rate, then_extract=False):
        record(self.base / "ward", name, rate)
        self.files[name] = rate
        if then_extract:
            self.extract()

    @rule()
    def extract(self):
        extract(self.base / "ward", self.store)
        for name in self.files.keys() - self.erased:
            self.rows[name] = (self.files[name], *self.rows.get(name, (None, None, None))[1:])

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS, label=st.sampled_from("NA"))
    def label(self, pick, label):
        name = picked(self.rows, pick)
        named = [name, *sorted(self.erased & SUBJECT_OF.keys())]
        lines = [f"{each},{label},{SUBJECT_OF[each]}\n" for each in named]
        (self.base / "labels.csv").write_text("record_id,label,subject_id\n" + "".join(lines))
        with warnings.catch_warnings(action="ignore", category=FeatureStoreWarning):
            self.store.label(self.base / "labels.csv")
        if SUBJECT_OF[name] in self.erased:
            # Naming an erased subject erases nothing more by itself, and stores nothing of it.
            return
        self.rows[name] = (self.rows[name][0], label, SUBJECT_OF[name])

    @rule()
    def tag(self):
        name = f"tag{len(self.tags)}"
        self.tags[name] = self.store.version
        self.store.tag(name)

    @rule(pick=PICKS)
    def restore(self, pick):
        version = picked(self.history, pick)
        self.store.restore(version)
        self.rows = copy.copy(self.history[version])

    @rule()
    def compact(self):
        self.store.compact()

    @rule()
    def vacuum(self):
        self.store.vacuum(keep_days=0)
        self.history = {version: self.history[version] for version in self.tags.values()}

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS)
    def erase(self, pick):
        name = picked(self.rows, pick)
        versions = [self.rows, *self.history.values()]
        if subject := self.rows[name][2]:
            self.store.erase(subject)
            doomed = {each for rows in versions for each in rows if rows[each][2] == subject}
            self.erased.add(subject)
        else:
            self.store.erase(record=name)
            doomed = {name}
        self.erased |= doomed
        for rows in versions:
            for each in doomed:
                rows.pop(each, None)

    @invariant()
    def agrees(self):
        assert self.read() == self.rows
        self.history[self.store.version] = copy.copy(self.rows)
        for name in self.erased & SUBJECT_OF.keys():
            assert toy.traces(self.store.path, name) == []


def test_a_history_that_takes_every_rule():
    """Hypothesis leaves out some rules in each example, and CI has time for few examples."""
    machine = Commands()
    for step, *arguments in [
        (machine.begin,),
        (machine.tag,),
        (machine.label, 0, "A"),
        (machine.write_file, "rec-ann-1", 90, True),
        (machine.write_file, "rec-cy", 50, True),
        (machine.compact,),
        (machine.erase, 0),
        (machine.write_file, "rec-ann-2", 50, True),
        (machine.label, 0, "N"),
        (machine.restore, 0),
        (machine.extract,),
        (machine.vacuum,),
        (machine.erase, 1),
        (machine.label, 1, "N"),
    ]:
        step(*arguments)
        machine.agrees()
    machine.teardown()
    assert machine.erased == {"ann", "rec-ann-1", "rec-bob"}


TestCommands = Commands.TestCase
TestCommands.settings = settings(max_examples=6 * ROUNDS, stateful_step_count=14)
