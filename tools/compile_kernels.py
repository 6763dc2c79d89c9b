"""Compile the feature sets' kernels into the cache, unless they are there already."""

from featurestore.features.registry import BUILT_IN, resolve
from featurestore.features.runner import warm_up

if __name__ == "__main__":
    warm_up(resolve(list(BUILT_IN)))
