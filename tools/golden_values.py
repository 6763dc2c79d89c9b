"""Record what each feature set gives on fixed simulated recordings.

    python tools/golden_values.py

A test compares the sets with this record. Stores recompute a set only when its version rises, so
this refuses to record other values under the same version. `--unreleased` lifts that, for a version
that no store holds yet.
"""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore import compute_features
from featurestore._jit.arrays import Floats
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.registry import BUILT_IN, resolve
from featurestore.signal.simulation import TWELVE_LEADS, Episode, simulate, simulate_leads

FILE = Path(__file__).parents[1] / "tests" / "features" / "golden.json"
# Between them these reach the code that the default parameters leave out.
VARIANTS = (
    "sombrero=windows:filter=sombrero,search=subsequence-adjusted,fs_hz=150",
    "boscarino=af:filter=boscarino,detector=pan-tompkins,delineator=slope",
)
# Processors round differently, by far less than this.
TOLERANCE = 1e-3
TIME_TOLERANCE_S = 2e-4

Record = dict[str, dict[str, Any]]


def current_values() -> Record:
    """Return each set's version, and for each column its count and mean on each recording."""
    sets = resolve(list(BUILT_IN), VARIANTS)
    results = [
        compute_features(signal, fs_hz, sets, leads=TWELVE_LEADS if signal.ndim > 1 else None)
        for signal, fs_hz in _recordings()
    ]
    return {
        declared.name: {
            "version": declared.version,
            "columns": {
                column.name: [_digest(tables[declared.name][column.name]) for tables in results]
                for column in declared.columns
            },
        }
        for declared in (SEGMENTS, *sets)
    }


def recorded_values() -> Record:
    """Return what was last recorded."""
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def changed_columns(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return the columns of one set that were added or removed, or whose values moved."""
    old, new = before["columns"], after["columns"]
    return [name for name in old | new if not _alike(name, old.get(name), new.get(name))]


def faults(recorded: Record, current: Record) -> list[str]:
    """Return a sentence for each set that changed in a way that would mislead a store."""
    found = []
    for name in recorded.keys() & current.keys():
        before, after = recorded[name], current[name]
        changed = changed_columns(before, after)
        if removed := [column for column in changed if column not in after["columns"]]:
            found.append(f"{name} lost {', '.join(removed)}; older models need every column.")
        elif changed and after["version"] <= before["version"]:
            found.append(f"{name} changed in {', '.join(changed)}; raise its version.")
    return sorted(found)


def _recordings() -> list[tuple[Floats, float]]:
    normal = simulate("normal", fs_hz=500, duration_s=10, seed=1).signal
    af = -simulate("af", fs_hz=300, duration_s=30, seed=2, noise_mv=0.05).signal
    ectopic = simulate("ectopic", fs_hz=128, duration_s=150, seed=3, noise_mv=0.02).signal
    ectopic[5000:5400] = np.nan
    episodes = [Episode("pause", 8, 4), Episode("vt", 20, 4)]
    twelve = simulate_leads(axis_deg=40, fs_hz=250, seed=4, episodes=episodes).signal
    recordings = [(normal, 500), (af, 300), (ectopic, 128), (twelve, 250)]
    return [(signal.round(3), fs_hz) for signal, fs_hz in recordings]


def _digest(column: pa.ChunkedArray) -> list[float]:
    if pa.types.is_list(column.type):
        column = pc.abs(pc.list_flatten(column))
    elif pa.types.is_string(column.type):
        column = pc.utf8_length(column)
    values = column.drop_null().to_numpy().astype(np.float64)
    return [len(values), float(f"{values.mean():.8g}") if len(values) else 0.0]


def _alike(name: str, old: list[list[float]] | None, new: list[list[float]] | None) -> bool:
    if old is None or new is None:
        return False
    relative, absolute = (0.0, TIME_TOLERANCE_S) if name.endswith("_s") else (TOLERANCE, 1e-5)
    return all(
        old_count == count and math.isclose(old_mean, mean, rel_tol=relative, abs_tol=absolute)
        for (old_count, old_mean), (count, mean) in zip(old, new, strict=True)
    )


def _text(record: Record) -> str:
    """Return JSON with a line for each column, so that a diff shows which have moved."""
    sets = []
    for name, entry in record.items():
        columns = ",\n".join(f'  "{key}": {values}' for key, values in entry["columns"].items())
        sets.append(f'"{name}": {{"version": {entry["version"]}, "columns": {{\n{columns}\n}}}}')
    return "{\n" + ",\n".join(sets) + "\n}\n"


def main() -> None:
    """Write the record, unless a set changed under its old version."""
    parser = argparse.ArgumentParser(description="Record the feature sets' golden values.")
    parser.add_argument("--unreleased", action="store_true", help="allow any change")
    unreleased = parser.parse_args().unreleased
    current = current_values()
    if not unreleased and (found := faults(recorded_values(), current)):
        sys.exit("\n".join(found))
    FILE.write_text(_text(current))


if __name__ == "__main__":
    main()
