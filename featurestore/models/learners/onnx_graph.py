"""An ONNX graph under construction, to which estimators add their nodes."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from featurestore.errors import import_extra

TREE_DOMAIN = "ai.onnx.ml"
# Operator sets and a file format from 2022, which every maintained runtime reads.
OPERATOR_SETS = {"": 17, TREE_DOMAIN: 3}
FILE_FORMAT = 8


class Graph:
    """Nodes and constants. Each method that adds one returns the name of its result."""

    def __init__(self) -> None:
        self.onnx = import_extra("onnx", "onnx")
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._numbers = itertools.count()

    def tensor(self, values: ArrayLike, dtype: DTypeLike, name: str | None = None) -> Any:
        """Return the values as an ONNX tensor, as some attributes want them."""
        return self.onnx.numpy_helper.from_array(np.asarray(values, dtype=dtype), name)

    def constant(self, values: ArrayLike, dtype: DTypeLike = np.float32) -> str:
        """Add a constant."""
        name = f"constant_{next(self._numbers)}"
        self._constants.append(self.tensor(values, dtype, name))
        return name

    def node(
        self,
        operator: str,
        inputs: list[str],
        attributes: Mapping[str, Any] | None = None,
        *,
        domain: str = "",
        name: str | None = None,
    ) -> str:
        """Add an operator with one output."""
        name = name or f"{operator.lower()}_{next(self._numbers)}"
        node = self.onnx.helper.make_node(operator, inputs, [name], domain=domain)
        for key, value in (attributes or {}).items():
            node.attribute.append(self.onnx.helper.make_attribute(key, value))
        self._nodes.append(node)
        return name

    def cast(self, x: str, dtype: DTypeLike) -> str:
        """Add a conversion to another type."""
        return self.node("Cast", [x], {"to": self._element_type(dtype)})

    def port(self, name: str, dtype: DTypeLike, shape: list[int | str]) -> Any:
        """Return the description of an input or output. A named axis has any length."""
        return self.onnx.helper.make_tensor_value_info(name, self._element_type(dtype), shape)

    def model(self, inputs: list[Any], outputs: list[Any]) -> Any:
        """Return the finished `onnx.ModelProto`, between these ports."""
        helper = self.onnx.helper
        graph = helper.make_graph(self._nodes, "model", inputs, outputs, self._constants)
        operators = [helper.make_opsetid(*operator_set) for operator_set in OPERATOR_SETS.items()]
        return helper.make_model(graph, opset_imports=operators, ir_version=FILE_FORMAT)

    def _element_type(self, dtype: DTypeLike) -> int:
        return self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
