"""All that users' programs may rely on, as a flat mapping: a later release may only add to it."""

import ast
import dataclasses
import inspect
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import featurestore
from featurestore.workflows.job import Job
from tools.generate_interface import callables, commands

SCHEMAS = Path(__file__).resolve().parents[1] / "schemas"

Promises = Iterator[tuple[str, Any]]


def promises() -> dict[str, Any]:
    """Return the public names, parameters, results' fields, options, job keys and columns."""
    names = [*featurestore.__all__, *(f"Store.{name}" for name in dir(featurestore.Store))]
    found = {f"name {name}": True for name in names if "._" not in name}
    for name, function in callables().items():
        found.update(_parameters(name, function))
        returned = inspect.signature(function).return_annotation
        found.update(_fields(f"result {name}", returned, function.__module__))
    for name, command in commands().items():
        found.update(_options(name, command))
    return found | dict(_job_keys()) | dict(_columns())


def _parameters(name: str, function: Any) -> Promises:
    parameters = inspect.signature(function).parameters.values()
    yield f"required {name}", [each.name for each in parameters if each.default is each.empty]
    for place, each in enumerate(parameters):
        position = "keyword" if each.kind == each.KEYWORD_ONLY else place
        default = None if each.default is each.empty else repr(each.default)
        yield f"parameter {name} {each.name}", [position, default]


def _fields(path: str, annotation: object, module: str) -> Promises:
    """Yield the fields of the dataclasses that an annotation names, which are the JSON's keys."""
    names = _names_in(module)
    for word in re.findall(r"\w+", str(annotation)):
        if dataclasses.is_dataclass(kind := names.get(word)):
            for field in dataclasses.fields(kind):
                yield f"{path}.{field.name}", True
                owner = next(each for each in kind.__mro__ if field.name in each.__annotations__)
                yield from _fields(f"{path}.{field.name}", field.type, owner.__module__)


def _names_in(module: str) -> dict[str, Any]:
    """Return a module's names, with those that it imports from the package for type checkers."""
    names = dict(vars(sys.modules[module]))
    for node in ast.walk(ast.parse(inspect.getsource(sys.modules[module]))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("featurestore."):
            source = __import__(node.module, fromlist=[each.name for each in node.names])
            names |= {each.name: getattr(source, each.name) for each in node.names}
    return names


def _options(name: str, command: Any) -> Promises:
    yield f"command {name} requires", sum(each.required for each in command.params)
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for place in range(len(arguments)):
        yield f"argument {name} {place}", True
    for option in command.params:
        if option not in arguments:
            for spelling in option.opts:
                yield f"option {name} {spelling}", "flag" if option.is_flag else "value"


def _job_keys() -> Promises:
    schema = Job.model_json_schema()
    # In a file, a model's options stand beside its name.
    del schema["$defs"]["Model"]["properties"]["options"]
    for section, definition in {"Job": schema, **schema["$defs"]}.items():
        for key in definition.get("properties", ()):
            yield f"job {section}.{key}", True


def _columns() -> Promises:
    for file in sorted(SCHEMAS.glob("*.json")):
        schema = json.loads(file.read_text("utf-8"))
        for column in schema["columns"]:
            yield f"column {schema['table']}.{column['name']}", column["type"]
