"""The two networks: a one-dimensional ResNet-18, alone or followed by a bidirectional GRU.

Each part states its computation twice, for PyTorch and for ONNX, and every export checks one
against the other. Signals pass as images one row high, for which CPUs have the fastest kernels.
"""

# PyTorch's own types aren't read, so its base class is untyped.
# mypy: disallow-subclassing-any=false

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from featurestore.models.learners.onnx_graph import Graph

STAGES = 4
BLOCKS_PER_STAGE = 2
STEM_KERNEL = 15
POOL_KERNEL = 3
DROPOUT = 0.2
TIME_AXIS = 3


def _array(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


class Convolution(nn.Module):
    """A convolution along time, then batch normalisation."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int) -> None:
        super().__init__()
        padding = (0, kernel // 2)
        self.filters = nn.Conv2d(inputs, outputs, (1, kernel), (1, stride), padding, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Return the filtered channels."""
        filters = self.filters
        if filters.kernel_size != (1, 1):
            return self.norm(filters(x))
        # On AVX2, PyTorch 2.13 corrupts the heap if it is left to stride over under 8 channels.
        return self.norm(nn.functional.conv2d(x[..., :: filters.stride[1]], filters.weight))

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add `forward`."""
        filters, norm = self.filters, self.norm
        shape = {"strides": filters.stride, "pads": 2 * filters.padding}
        filtered = graph.node("Conv", [x, graph.constant(_array(filters.weight))], shape)
        learned = (norm.weight, norm.bias, norm.running_mean, norm.running_var)
        constants = [graph.constant(_array(tensor)) for tensor in learned]
        return graph.node("BatchNormalization", [filtered, *constants], {"epsilon": norm.eps})


class ResidualBlock(nn.Module):
    """Two convolutions, and a shortcut round them. One that widens also halves the length."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__()
        widens = outputs != inputs
        self.first = Convolution(inputs, outputs, kernel, 2 if widens else 1)
        self.second = Convolution(outputs, outputs, kernel, 1)
        self.shortcut = Convolution(inputs, outputs, 1, 2) if widens else None
        # A block that starts out adding nothing lets a deep network learn in few epochs.
        nn.init.zeros_(self.second.norm.weight)

    def forward(self, x: Tensor) -> Tensor:
        """Return the input plus what the convolutions make of it."""
        residual = self.second(self.first(x).relu())
        return (residual + (self.shortcut(x) if self.shortcut else x)).relu()

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add `forward`."""
        hidden = graph.node("Relu", [self.first.add_to_graph(graph, x)])
        residual = self.second.add_to_graph(graph, hidden)
        shortcut = self.shortcut.add_to_graph(graph, x) if self.shortcut else x
        return graph.node("Relu", [graph.node("Add", [residual, shortcut])])


class Recurrence(nn.Module):
    """A GRU that reads the channels forwards, and one that reads them backwards."""

    def __init__(self, inputs: int, units: int) -> None:
        super().__init__()
        self.gru = nn.GRU(inputs, units, bidirectional=True)

    def forward(self, x: Tensor) -> Tensor:
        """Return the two directions' states at each step, as channels."""
        states, _ = self.gru(x.squeeze(2).permute(2, 0, 1))
        return states.permute(1, 2, 0).unsqueeze(2)

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add `forward`."""
        channels = graph.node("Squeeze", [x, graph.constant([2], np.int64)])
        steps = graph.node("Transpose", [channels], {"perm": [2, 0, 1]})
        biases = np.concatenate([self._gates("bias_ih"), self._gates("bias_hh")], axis=1)
        learned = (self._gates("weight_ih"), self._gates("weight_hh"), biases)
        settings = {
            "direction": "bidirectional",
            "hidden_size": self.gru.hidden_size,
            "linear_before_reset": 1,
        }
        states = graph.node("GRU", [steps, *map(graph.constant, learned)], settings)
        time_last = graph.node("Transpose", [states], {"perm": [2, 1, 3, 0]})
        shape = graph.constant([0, 2 * self.gru.hidden_size, 1, -1], np.int64)
        return graph.node("Reshape", [time_last, shape])

    def _gates(self, name: str) -> Any:
        """Return a parameter of both directions, with its gates in ONNX's order."""
        directions = []
        for suffix in ("_l0", "_l0_reverse"):
            reset, update, candidate = np.split(_array(getattr(self.gru, name + suffix)), 3)
            directions.append(np.concatenate([update, reset, candidate]))
        return np.stack(directions)


class ResNet(nn.Module):
    """From standardised signals of any one length to each output's score."""

    def __init__(self, n_classes: int, width: int, kernel: int, gru_units: int, leads: int) -> None:
        super().__init__()
        self.leads = leads
        self.stem = Convolution(leads, width, STEM_KERNEL, 2)
        self.pool = nn.MaxPool2d((1, POOL_KERNEL), (1, 2), (0, POOL_KERNEL // 2))
        self.body = nn.Sequential()
        channels = width
        for stage in range(STAGES):
            for _ in range(BLOCKS_PER_STAGE):
                self.body.append(ResidualBlock(channels, width * 2**stage, kernel))
                channels = width * 2**stage
        if gru_units:
            self.body.append(Recurrence(channels, gru_units))
            channels = 2 * gru_units
        self.dropout = nn.Dropout(DROPOUT)
        self.head = nn.Linear(2 * channels, n_classes)

    def forward(self, signals: Tensor) -> Tensor:
        """Return rows by outputs, from rows by samples or rows by leads by samples."""
        x = self.body(self.pool(self.stem(signals.reshape(len(signals), self.leads, 1, -1)).relu()))
        # The mean tells of the rhythm as a whole, the maximum of a single odd beat.
        summary = torch.cat([x.mean(TIME_AXIS), x.amax(TIME_AXIS)], dim=1).flatten(1)
        return self.head(self.dropout(summary))

    def add_to_graph(self, graph: Graph, signals: str) -> str:
        """Add `forward`."""
        images = graph.node("Reshape", [signals, graph.constant([0, self.leads, 1, -1], np.int64)])
        x = graph.node("Relu", [self.stem.add_to_graph(graph, images)])
        pool = self.pool
        shape = {"kernel_shape": pool.kernel_size, "strides": pool.stride, "pads": 2 * pool.padding}
        x = graph.node("MaxPool", [x], shape)
        for part in self.body:
            x = part.add_to_graph(graph, x)
        pooled = [
            graph.node(name, [x], {"axes": [TIME_AXIS]}) for name in ("ReduceMean", "ReduceMax")
        ]
        summary = graph.node("Flatten", [graph.node("Concat", pooled, {"axis": 1})])
        learned = [
            graph.constant(_array(self.head.weight).T),
            graph.constant(_array(self.head.bias)),
        ]
        return graph.node("Gemm", [summary, *learned])
