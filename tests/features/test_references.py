"""The files that are generated from the declarations, and that hold them still."""

import pytest

from featurestore.features.beats import BEATS
from featurestore.features.user.sets import SEGMENT_VERSION
from tools import golden_values
from tools.generate_references import ROOT, references


def test_the_schemas_and_the_feature_reference_are_current():
    expected = references()
    paths = [*(ROOT / "schemas").glob("*.json"), ROOT / "docs" / "features.md"]
    found = {path: path.read_text(encoding="utf-8") for path in paths}
    stale = [path.name for path in expected | found if expected.get(path) != found.get(path)]
    assert not stale, "run python tools/generate_references.py"


def test_no_set_changes_without_a_new_version():
    recorded, current = golden_values.recorded_values(), golden_values.current_values()
    assert golden_values.faults(recorded, current) == []
    old, new = ({name: of[name]["version"] for name in of} for of in (recorded, current))
    assert old == new, "run python tools/golden_values.py"


@pytest.mark.parametrize(
    ("change", "version", "message"),
    [
        ({"rmssd_ms": [[1, 50.2]]}, 1, "raise its version"),
        ({"rmssd_ms": [[0, 50.0]]}, 1, "raise its version"),
        ({"rmssd_ms": [[1, 50.0]], "new_ms": [[1, 1.0]]}, 1, "raise its version"),
        ({"renamed_ms": [[1, 50.0]]}, 2, "lost rmssd_ms"),
        ({"rmssd_ms": [[1, 50.2]]}, 2, None),
        ({"rmssd_ms": [[1, 50.00001]]}, 1, None),
    ],
)
def test_which_changes_the_golden_values_refuse(change, version, message):
    recorded = {"hrv": {"version": 1, "columns": {"rmssd_ms": [[1, 50.0]]}}}
    found = golden_values.faults(recorded, {"hrv": {"version": version, "columns": change}})
    assert [message in fault for fault in found] == ([True] if message else [])


def test_users_sets_are_recomputed_when_the_beats_that_they_build_on_change():
    assert BEATS.version == SEGMENT_VERSION
