import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.readers.fuzzing import TARGETS, exercise, prepare

WORDS = [b"\n", b",", b'"', b" ", b"-", b"0", b"9" * 20, b"1e308", b"nan", b"\xff\xfe", b"/", b":"]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 1100) | st.integers(0, 2600),
        st.integers(0, 8),
        st.sampled_from(WORDS) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=5,
)


@pytest.fixture(scope="module", params=TARGETS)
def sound(request, tmp_path_factory):
    path = prepare(request.param, tmp_path_factory.mktemp(request.param))
    return path, path.read_bytes()


def test_the_file_that_is_damaged_is_sound_at_first(sound):
    assert exercise(*sound)


@given(edits=EDITS)
def test_only_our_own_errors_come_of_a_damaged_file(sound, edits):
    path, data = sound
    for position, length, inserted in edits:
        start = position % (len(data) + 1)
        data = data[:start] + inserted + data[start + length :]
    exercise(path, data)
