"""The fallback for a version of Numba that the layer doesn't know."""

import os
import subprocess
import sys

PROGRAM = """
import sys
import numba
import numpy as np

numba.__version__ = "9.1.0"
from featurestore._jit.numeric import highest

print(highest(np.array([1.0, np.nan, 5.0, 2.0]), 1.0), len(highest.stats.cache_hits))
assert type(highest) is type(numba.njit(lambda: 0))
assert not {"featurestore._jit.linking", "featurestore._jit.kernel_cache"} & set(sys.modules)
"""


def test_an_unknown_numba_gets_stock_kernels_that_have_lanes_and_are_cached(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for cache_hits in "01":
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment
        )
        assert done.returncode == 0, done.stderr
        assert done.stdout.split() == ["5.0", cache_hits]
