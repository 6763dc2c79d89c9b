"""Fit the reference distribution of the Kolmogorov-Smirnov feature, and print its constants.

    python tools/fit_ks_reference.py path/to/cinc2017

They belong in featurestore/features/af/ks_reference.py. New ones change `af.ks_probability`, and
so need a new version of `af`.
"""

import argparse
from pathlib import Path

import numpy as np
import wfdb
from scipy import optimize, stats

from featurestore._jit.arrays import Floats
from featurestore.features.af.ks_reference import RECORDS
from featurestore.features.framework.segment import Segment


def interval_ratios(folder: Path) -> Floats:
    """Return RR(i)/RR(i−1) of all the reference recordings."""
    ratios = []
    for name in RECORDS:
        header = next(folder.rglob(f"{name}.hea"))
        record = wfdb.rdrecord(str(header.with_suffix("")))
        rr_s = Segment(record.p_signal[:, 0], record.fs).intervals_s
        ratios.append(rr_s[1:] / rr_s[:-1])
    pooled = np.concatenate(ratios)
    return pooled[~np.isnan(pooled)]


def _curve(ratios: Floats, shape: float, location: float, scale: float) -> Floats:
    return stats.genlogistic.cdf(ratios, shape, location, scale)


def main() -> None:
    """Print the curve that best fits the ratios' cumulative distribution, and its distance."""
    parser = argparse.ArgumentParser(description="Fit the K-S reference to nine AF recordings.")
    parser.add_argument("folder", type=Path, help="the CinC 2017 training set")
    ratios = np.sort(interval_ratios(parser.parse_args().folder))
    shares = (np.arange(len(ratios)) + 0.5) / len(ratios)
    shape, location, scale = optimize.curve_fit(_curve, ratios, shares, p0=(1.0, 1.0, 0.2))[0]
    distance = stats.kstest(ratios, stats.genlogistic(shape, location, scale).cdf).statistic
    print(f"SHAPE = {shape:.4f}\nLOCATION = {location:.4f}\nSCALE = {scale:.4f}")
    print(f"N_RATIOS = {len(ratios)}")
    print(f"# The fit is at most {distance:.3f} from their empirical distribution.")


if __name__ == "__main__":
    main()
