import pickle
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from featurestore import FeatureStoreError, compute_features, feature_set
from featurestore.errors import NotFoundError, UsageError
from featurestore.features.registry import resolve
from featurestore.features.user.code import explain
from featurestore.signal.simulation import simulate

ECG = simulate(seed=1)

MODULE = '''
import numpy as np
from featurestore import feature_set
import ecg_helpers

LIMITS = {"long": 0.9}

@feature_set
def slow(segment, share=1.0):
    """Count the long intervals."""
    return {"long_count": share * count_long(segment.rr_s), "half_ms": ecg_helpers.half(1000)}

def count_long(rr_s):
    return np.sum([rr > LIMITS["long"] for rr in rr_s])  # strictly

def unrelated():
    return 1
'''
HELPERS = """
import dataclasses
import functools

@dataclasses.dataclass
class Divisor:
    value: int = 2

@functools.cache
def half(x):
    return x / Divisor().value
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the module and its helpers, as a new process would find them."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("ecg_helpers", "my_sets"):
            sys.modules.pop(name, None)

    def write_module(module=MODULE, helpers=HELPERS):
        forget()
        (tmp_path / "ecg_helpers.py").write_text(helpers)
        (tmp_path / "my_sets.py").write_text(module)
        return tmp_path / "my_sets.py"

    yield write_module
    forget()


def row_of(function, signal=ECG.signal):
    return compute_features(signal, 300, function)[function.name].to_pylist()[0]


def test_a_plain_function_is_a_feature_set():
    @feature_set
    def peaks(segment):
        """The highest sample."""
        return {"peak_mv": segment.signal.max(), "none": None, "infinite": np.inf}

    expected = {"segment": 0, "peak_mv": ECG.signal.max(), "none": None, "infinite": None}
    assert row_of(peaks) == pytest.approx(expected)
    assert set(row_of(peaks, np.zeros(900)).values()) == {0, None}
    (declared,) = resolve(peaks)
    assert (declared.grain, declared.description) == ("segment", "The highest sample.")


def test_arrays_make_a_table_of_beats():
    @feature_set
    def marks(segment):
        return {"time_s": segment.start_s + segment.r_positions / segment.fs_hz}

    tables = compute_features(simulate(duration_s=130).signal, 300, [marks, "beats"])
    keys = ["segment", "beat_number"]
    assert tables["marks"].select(keys).equals(tables["beats"].select(keys))
    np.testing.assert_allclose(tables["marks"]["time_s"], tables["beats"]["r_peak_s"], atol=1e-9)


def test_declared_columns_are_described_and_null_when_left_out():
    @feature_set(name="named", version=3, columns={"a_ms": "The first.", "b_ms": "The second."})
    def anything(segment):
        return {"a_ms": 1}

    assert row_of(anything) == {"segment": 0, "a_ms": 1, "b_ms": None}
    (declared,) = resolve(anything)
    assert declared.schema.field("b_ms").metadata == {b"description": b"The second."}
    assert declared.revision.startswith("3+")


def test_keyword_arguments_are_parameters(write):
    tables = compute_features(ECG.signal, 300, "slow", define="x=slow:share=2", modules=write())
    count = np.sum(np.diff(ECG.times_s["r_peak"]) > 0.9)
    assert [tables[name]["long_count"][0].as_py() for name in ("slow", "x")] == [count, 2 * count]


def test_a_function_that_writes_into_the_segment_spoils_no_other_set():
    @feature_set
    def vandal(segment):
        segment.upright[:], segment.beats[:], segment.signal[:] = 0, 0, 0
        return {"done": True}

    signal = ECG.signal.copy()
    with_vandal = compute_features(signal, 300, ["beats", vandal, "af"])
    assert with_vandal["af"].equals(compute_features(signal, 300, "af")["af"])


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (3.0, "must return a dict"),
        ({"b": 1}, "returned b, but its columns are a"),
        ({"a": "3"}, "a must be a real number"),
        ({"a": [1, 2]}, "a must be one number"),
    ],
)
def test_a_wrong_result_gets_its_cause(result, message):
    with pytest.raises(FeatureStoreError, match=message):
        row_of(feature_set(lambda segment: result, name="wrong", columns=["a"]))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda segment: 1 / 0, {}, r"ZeroDivisionError.*test_sets.py, line \d+"),
        (lambda segment: {}, {}, "no columns"),
        (lambda segment: {"R R": 1}, {}, "can't name a column"),
        (lambda segment: {"record_id": 1}, {}, "a key of every table"),
        (lambda segment, limit: {"a": 1}, {}, "have a default"),
        (lambda segment: {"a": 1}, {"name": "hrv"}, "another name"),
        (lambda segment: {"a": 1}, {"name": "labels"}, "another name"),
        (lambda segment: {"a": 1}, {"version": "2"}, "whole number"),
        (lambda segment: {"a": 1}, {"grain": "day"}, "segment, beat"),
        ("mine", {}, "by keyword"),
    ],
)
def test_a_wrong_declaration_gets_its_cause(function, options, message):
    with pytest.raises(UsageError, match=message):
        resolve(feature_set(function, **{"name": "mine"} | options))


@pytest.mark.parametrize(
    ("old", "new", "is_noticed"),
    [
        ("share * count", "share + count", True),
        ("share=1.0", "share=2.0", True),
        ("rr > LIMITS", "rr >= LIMITS", True),
        ("0.9", "0.8", True),
        ("x / Divisor", "x // Divisor", True),
        ("int = 2", "int = 3", True),
        ("# strictly", "# not at the limit\n\n", False),
        ("Count the long", "Tally the long", False),
        ('"""Count the long intervals."""', "", False),
        ("return 1", "return 2", False),
        ("import numpy", "\n\nimport numpy", False),
    ],
)
def test_changed_code_is_noticed_and_changed_words_are_not(write, old, new, is_noticed):
    (before,) = resolve("slow", modules=write())
    assert old in MODULE + HELPERS
    (after,) = resolve("slow", modules=write(MODULE.replace(old, new), HELPERS.replace(old, new)))
    assert (after.revision != before.revision) == is_noticed


def test_the_hash_is_of_the_code_that_runs_not_of_a_file_edited_since(write, monkeypatch):
    path = write()
    monkeypatch.chdir(path.parent)
    (before,) = resolve("slow", modules="my_sets")
    path.write_text(MODULE.replace("share * count", "share + 1 + count"))
    assert resolve("slow", modules="my_sets")[0].revision == before.revision
    assert resolve("slow", modules=path)[0].revision != before.revision


def test_every_process_gives_the_same_hash(write, monkeypatch):
    path = write(MODULE.replace("rr > ", 'str(rr) in {"a", "b", "c", "d"} or rr > '))
    program = (
        "import sys; from featurestore.features.user.plugins import load_module;"
        "print(load_module(sys.argv[1])[0].revision)"
    )
    monkeypatch.setenv("PYTHONHASHSEED", "1")
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert done.stdout.strip() == resolve("slow", modules=path)[0].revision, done.stderr


def test_a_module_in_this_folder_is_found_by_name_and_adds_to_the_defaults(write, monkeypatch):
    path = write()
    monkeypatch.chdir(path.parent)
    *_, last_default, slow = resolve(modules="my_sets")
    assert (last_default.name, slow.revision) == (
        "summary",
        resolve("slow", modules=path)[0].revision,
    )


@pytest.mark.parametrize("target", ["my_sets:slow", "my_sets"])
def test_an_installed_package_offers_a_set_by_an_entry_point(write, monkeypatch, target):
    information = write().parent / "my_sets-1.0.dist-info"
    information.mkdir()
    (information / "METADATA").write_text("Name: my-sets\nVersion: 1.0\n")
    (information / "entry_points.txt").write_text(f"[featurestore.feature_sets]\nslow = {target}\n")
    monkeypatch.syspath_prepend(information.parent)
    assert compute_features(ECG.signal, 300, "slow")["slow"]["half_ms"].to_pylist() == [500]
    assert "slow" not in [each.name for each in resolve()]


def test_a_set_runs_in_a_process_that_lacks_its_modules(write):
    path = write()
    payload = pickle.dumps(resolve("slow", modules=path)[0])
    for file in path.parent.glob("*.py"):
        file.unlink()
    program = (
        "import pickle, sys, types; declared = pickle.load(sys.stdin.buffer);"
        "print(*declared.function(types.SimpleNamespace(rr_s=[0.5, 1, 2]), share=3).values())"
    )
    done = subprocess.run([sys.executable, "-c", program], input=payload, capture_output=True)
    assert done.stdout.split() == [b"6.0", b"500.0"], done.stderr


def test_an_exception_on_a_worker_names_the_users_file_and_line(write):
    sent = pickle.loads(pickle.dumps(resolve("slow", modules=write())[0]))
    with pytest.raises(AttributeError) as raised:
        sent.function(None)
    assert explain(raised.value).endswith("(my_sets.py, line 11)")


def test_what_cannot_be_sent_to_workers_gets_a_remedy():
    lock = threading.Lock()
    (declared,) = resolve(feature_set(lambda segment: {"a": lock.locked()}, name="locked"))
    with pytest.raises(UsageError, match="--workers 0"):
        pickle.dumps(declared)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "declares no feature set"),
        ("def broken(:", "SyntaxError.*line 1"),
        ("\nimport no_such_library", r"no_such_library.*my_sets.py, line 2"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_broken_module_gets_its_cause(write, source, message):
    with pytest.raises(FeatureStoreError, match=message):
        resolve(modules=write(source))


@pytest.mark.parametrize("reference", ["no_such_sets.py", "no_such.sets"])
def test_a_missing_module_gets_a_remedy(reference):
    with pytest.raises(NotFoundError, match=reference):
        resolve(modules=reference)


def test_the_guides_examples_run(write):
    guide = (Path(__file__).parents[3] / "docs" / "own-features.md").read_text()
    source = "\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL))
    tables = compute_features(ECG.signal, 300, modules=write(source))
    assert tables["pauses"]["pause_count"].to_pylist() == [0]
    assert len(tables["t_shape"]) == len(ECG.beats)
