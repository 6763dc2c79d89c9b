import numpy as np
import pyarrow as pa
from numpy import nan

from featurestore.models.data.matrix import floats, integers, load_rows, names_of
from featurestore.models.version import Input

CASES = pa.table(
    {"record_id": list("aabc"), "segment": [0, 1, 0, 0], "status": ["ok", "ok", "unusable", "ok"]}
)
# In no order, with a recording that isn't wanted, and without segment 1 of a.
TABLES = {
    "whole": pa.table(
        {
            "record_id": list("czab"),
            "segment": [0, 0, 0, 0],
            "rate": [3, 9, 1, 2],
            "shape": [[0.5, None], [9.0, 9.0], None, [2.0, 2.0]],
        }
    ),
    "windows": pa.table(
        {
            "record_id": list("cazaab"),
            "segment": [0, 0, 0, 1, 0, 0],
            "window_number": [0, 1, 0, 0, 0, 0],
            "rr": [0.4, 0.2, 9.0, 0.3, None, 9.0],
        }
    ),
}
RATE = Input("whole", "segment", "1", None, ("rate",), (1,))
WINDOWS = Input("windows", "window", "1", None, ("rr",), (1,))


def read(table, columns):
    return TABLES[table].select(columns).to_batches(max_chunksize=2)


def test_segments_get_a_row_each_in_the_order_of_the_cases():
    both = Input("whole", "segment", "1", None, ("rate", "shape"), (1, 2))
    rows = load_rows(CASES, [both], read)
    assert rows.case_of_row.tolist() == [0, 1, 3]
    assert rows.x.dtype == np.float32
    np.testing.assert_array_equal(rows.x, [[1, nan, nan], [nan, nan, nan], [3, 0.5, nan]])


def test_a_segments_features_stand_beside_each_of_its_windows():
    rows = load_rows(CASES, [RATE, WINDOWS], read)
    assert rows.case_of_row.tolist() == [0, 0, 1, 3]
    np.testing.assert_allclose(rows.x, [[1, nan], [1, 0.2], [nan, 0.3], [3, 0.4]])


def test_a_missing_or_null_waveform_is_empty():
    signal = Input("whole", "segment", "1", None, ("shape",), (1,), is_waveform=True)
    signals = list(load_rows(CASES, [signal], read).x)
    assert [len(each) for each in signals] == [0, 0, 2]
    np.testing.assert_array_equal(signals[2], [0.5, nan])


def test_some_cases_keep_their_own_rows():
    rows = load_rows(CASES, [WINDOWS], read).of_cases(np.array([False, True, True, True]))
    assert (rows.case_of_row.tolist(), rows.n_cases) == ([0, 2], 3)
    np.testing.assert_allclose(rows.inputs(slice(None)), [[0.3], [0.4]])


def test_conversions_agree_with_arrows_own_on_slices_and_chunks():
    whole = pa.array([None if number % 3 == 0 else number for number in range(40)], pa.int8())
    for column in (whole[5:30], pa.chunked_array([whole[9:11], whole[17:]]), whole[:0]):
        np.testing.assert_array_equal(floats(column), column.to_numpy(zero_copy_only=False))
        assert integers(column).tolist() == column.fill_null(0).to_pylist()
    assert names_of(np.array([1, -1, 0]), ["é", "b"]).to_pylist() == ["b", None, "é"]
