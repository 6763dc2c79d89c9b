import inspect

import numpy as np
import pytest

import featurestore
from featurestore.arguments import checks_types
from featurestore.errors import UsageError

STORE = featurestore.Store("nowhere")
CALLS = {
    featurestore.train: ["m"],
    featurestore.evaluate: ["m"],
    featurestore.predict: ["m", "file"],
    STORE.model: ["m"],
    STORE.models: [],
    STORE.promote: ["m"],
    STORE.compare: [["m"]],
    STORE.score: ["m"],
    STORE.export: ["m", "file"],
}
# These are checked where they are used.
FREE = {"source", "at", "client"}


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_every_argument_of_a_wrong_type_is_named(function):
    signature = inspect.signature(function)
    for name in signature.parameters.keys() - FREE:
        arguments = signature.bind(*CALLS[function]).arguments | {name: [object()]}
        with pytest.raises(UsageError, match=name.replace("_", ".")):
            function(**arguments)


def test_numpys_numbers_and_whole_floats_become_plain_ones():
    @checks_types
    def given(count: "int", share: "float | None" = None):
        return [type(count), type(share)]

    assert given(np.int64(3), np.float32(0.5)) == given(1e6, 0.5) == [int, float]
    with pytest.raises(UsageError, match=r"count must be a whole number, not 1\.5"):
        given(1.5)
