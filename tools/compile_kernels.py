"""Compile the package and its kernels once, rather than in each process that the tests start."""

import compileall

from featurestore._jit.cache import PACKAGE
from featurestore.extraction.warmup import compile_kernels
from featurestore.features.registry import BUILT_IN, resolve

if __name__ == "__main__":
    compileall.compile_dir(PACKAGE, quiet=1)
    compile_kernels(resolve(list(BUILT_IN)))
