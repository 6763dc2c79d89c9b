"""Fits the networks of `featurestore.signal.sequences`, with PyTorch."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from featurestore._jit.arrays import Flags, Singles

LEARNING_RATE = 0.006
WEIGHT_DECAY = 0.05
DECIMALS = 4

Layers = list[dict[str, Any]]
Batch = tuple[Singles, Flags]
"""Inputs by [example, step, channel], and by [example, step, label] whether a label may be true."""


class Layer(NamedTuple):
    """The shape of one convolution."""

    channels: int
    taps: int
    stride: int = 1
    dilation: int = 1


def build(inputs: int, layers: Sequence[Layer]) -> nn.Sequential:
    """Return an untrained network. Its last layer has a channel for each label."""
    modules: list[nn.Module] = []
    for channels, taps, stride, dilation in layers:
        padding = ((taps - 1) * dilation + 1 - stride) // 2
        convolution = nn.Conv1d(inputs, channels, taps, stride, padding, dilation)
        modules += [convolution, nn.BatchNorm1d(channels), nn.ReLU()]
        inputs = channels
    return nn.Sequential(*modules[:-2])


def fit(
    layers: Sequence[Layer], next_batch: Callable[[], Batch], steps: int, smoothing: float
) -> Layers:
    """Return the layers that AdamW finds in so many batches, with that much label smoothing."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network = build(next_batch()[0].shape[2], layers)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, steps, pct_start=0.1)
    for _ in range(steps):
        inputs, allowed = map(torch.from_numpy, next_batch())
        optimiser.zero_grad()
        logs = network(inputs.transpose(1, 2)).log_softmax(1).transpose(1, 2)
        fits = logs.masked_fill(~allowed, -torch.inf).logsumexp(2) + smoothing * logs.mean(2)
        (-fits[~allowed.all(2)].mean()).backward()
        optimiser.step()
        schedule.step()
    return exported(network)


def exported(network: nn.Sequential) -> Layers:
    """Return the layers as `as_network` takes them, each batch normalisation folded into one."""
    modules = list(network.eval())
    layers = []
    for convolution, following in zip(modules, [*modules[1:], None], strict=True):
        if not isinstance(convolution, nn.Conv1d):
            continue
        folded = convolution
        if isinstance(following, nn.BatchNorm1d):
            folded = nn.utils.fuse_conv_bn_eval(convolution, following)
        bias, weight = (each.detach().double().numpy() for each in (folded.bias, folded.weight))
        layers.append(
            {
                "stride": folded.stride[0],
                "dilation": folded.dilation[0],
                "bias": np.round(bias, DECIMALS).tolist(),
                "weight": np.round(weight.T, DECIMALS).tolist(),
            }
        )
    return layers


def write_layers(layers: Layers, path: Path) -> None:
    """Write the layers with a line for each tap."""
    path.write_text(json.dumps(layers, separators=(",", ":")).replace("]],", "]],\n") + "\n")
