"""Write schemas/ and docs/features.md from the declarations of the tables.

    python tools/generate_references.py

A test fails while they are out of date.
"""

import json
import math
from pathlib import Path
from string import Template
from typing import Any

import pyarrow as pa

from featurestore.datasets.schema import SCHEMAS
from featurestore.features.af import ks_reference
from featurestore.features.framework.declaration import FeatureSet, Parameter
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.registry import BUILT_IN, DEFAULT_NAMES, DEFAULT_WITH_LEADS, resolve
from featurestore.models.data.splits import SPLITS_SCHEMA
from featurestore.models.inference.stored import PREDICTIONS_SCHEMA

ROOT = Path(__file__).parents[1]
OTHER_TABLES = {**SCHEMAS, "splits": SPLITS_SCHEMA, "predictions": PREDICTIONS_SCHEMA}
# Arrow's own names for these say nothing of their size.
TYPE_NAMES = {pa.float32(): "float32", pa.float64(): "float64"}


def references() -> dict[Path, str]:
    """Return the text of each generated file."""
    sets = [SEGMENTS, *resolve(list(BUILT_IN))]
    documents = [_set_document(each) for each in sets]
    documents += [{"table": name, "columns": _columns(each)} for name, each in OTHER_TABLES.items()]
    files = {ROOT / "schemas" / f"{each['table']}.json": _json(each) for each in documents}
    return files | {ROOT / "docs" / "features.md": _manual(sets)}


def _set_document(declared: FeatureSet) -> dict[str, Any]:
    return {
        "table": declared.name,
        "description": declared.description,
        "grain": declared.grain,
        "version": declared.version,
        "parameters": declared.arguments,
        "subsets": declared.subsets,
        "columns": _columns(declared.schema),
    }


def _columns(schema: pa.Schema) -> list[dict[str, str]]:
    return [
        {
            "name": field.name,
            "type": _type_name(field.type),
            "description": field.metadata[b"description"].decode(),
        }
        for field in schema
    ]


def _type_name(kind: pa.DataType) -> str:
    if pa.types.is_list(kind):
        return f"list<{_type_name(kind.value_type)}>"
    if pa.types.is_map(kind):
        return f"map<{_type_name(kind.key_type)}, {_type_name(kind.item_type)}>"
    return TYPE_NAMES.get(kind, str(kind))


def _json(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _manual(sets: list[FeatureSet]) -> str:
    overview = [
        [
            f"[`{each.name}`](#{each.name})",
            each.grain,
            str(len(each.feature_names) or ""),
            _is_default(each),
            str(each.version),
        ]
        for each in sets
    ]
    others = [f"### {name}\n\n{_column_table(each)}" for name, each in OTHER_TABLES.items()]
    template = Template((ROOT / "tools" / "features_template.md").read_text(encoding="utf-8"))
    return template.substitute(
        overview=_table(["Table", "A row for each", "Features", "By default", "Version"], overview),
        ks_records=", ".join(ks_reference.RECORDS),
        sets="\n\n".join(_section(each) for each in sets),
        others="\n\n".join(others),
    )


def _is_default(declared: FeatureSet) -> str:
    if declared.name in DEFAULT_WITH_LEADS:
        return "with `--leads`"
    return "always" if declared is SEGMENTS else "yes" if declared.name in DEFAULT_NAMES else "no"


def _section(declared: FeatureSet) -> str:
    parts = [f"## {declared.name}", declared.description]
    if declared.subsets:
        names = [f"`{declared.name}.{name}` ({len(of)})" for name, of in declared.subsets.items()]
        parts.append(f"Subsets, with their numbers of columns: {', '.join(names)}.")
    if declared.parameters:
        rows = [
            [f"`{each.name}`", f"`{each.text}`", _allowed(each), each.description]
            for each in declared.parameters
        ]
        parts.append(_table(["Parameter", "Default", "Values", "Meaning"], rows))
    keys = {"dataset", "record_id", "segment"}
    parts.append(
        _column_table(pa.schema(each for each in declared.schema if each.name not in keys))
    )
    return "\n\n".join(parts)


def _allowed(parameter: Parameter) -> str:
    if parameter.choices:
        return ", ".join(f"`{choice}`" for choice in parameter.choices)
    if math.isfinite(parameter.maximum):
        return f"{parameter.minimum:g} to {parameter.maximum:g}"
    return "`true`, `false`" if isinstance(parameter.value, bool) else "any"


def _column_table(schema: pa.Schema) -> str:
    rows = [
        [f"`{each['name']}`", f"`{each['type']}`", each["description"]] for each in _columns(schema)
    ]
    return _table(["Column", "Type", "Description"], rows)


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    escaped = [[cell.replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def main() -> None:
    """Write the files, and remove the schema of any table that no longer exists."""
    files = references()
    for path in set((ROOT / "schemas").glob("*.json")) - set(files):
        path.unlink()
    for path, text in files.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
