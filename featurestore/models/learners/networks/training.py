"""Training and using the networks of `resnet`. Importing this module imports PyTorch."""

import copy
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from featurestore.errors import FeatureStoreError
from featurestore.models.learners import threads
from featurestore.models.learners.base import (
    Blobs,
    Estimator,
    Outputs,
    Parameters,
    activated,
    add_activation,
    pack,
    unpack,
)
from featurestore.models.learners.inputs import (
    Indices,
    Inputs,
    TrainingData,
    Waveforms,
    as_waveforms,
)
from featurestore.models.learners.networks.early_stopping import best_state, set_aside
from featurestore.models.learners.networks.resnet import ResNet
from featurestore.models.learners.onnx_graph import Graph
from featurestore.models.learners.standardise import add_standardising, standardised
from featurestore.models.tasks import (
    MULTICLASS,
    REGRESSION,
    Task,
)

SHAPE_FILE = "network.json"
WEIGHTS_FILE = "weights.npz"
# Training cuts signals to a multiple of this, since kernels are prepared anew for each length.
# It is also two of the network's last time steps, the fewest that a lone row can be normalised on.
LENGTH_STEP = 64
# How much lengths are jumbled before signals are sorted into batches.
LENGTH_JITTER = 0.05
WARM_UP_SHARE = 0.15
PREDICTION_ROWS = 32


@dataclass(frozen=True)
class NeuralNetwork(Estimator):
    """A trained network, and the arguments that build one like it."""

    layers: ResNet
    shape: dict[str, Any]

    def predict(self, x: Inputs) -> Outputs:
        """Return rows by outputs. Each signal is seen whole, in full precision."""
        signals = as_waveforms(x)
        scores = np.empty((len(signals), self.shape["n_classes"]))
        # Left to itself, a GPU convolves with ten bits of precision.
        full_precision = torch.backends.cudnn.flags(enabled=True, allow_tf32=False)
        with torch.inference_mode(), full_precision:
            for length in np.unique(signals.row_lengths):
                rows = np.flatnonzero(signals.row_lengths == length)
                for batch in np.array_split(rows, math.ceil(len(rows) / PREDICTION_ROWS)):
                    stacked = _stacked(signals[batch], max(length, 1))
                    scores[batch] = self.layers(stacked).cpu().numpy()
        return activated(scores, self.task)

    @property
    def task(self) -> Task:
        """What it predicts."""
        task: Task = self.shape.get("task", MULTICLASS)
        return task

    def save(self) -> dict[str, bytes]:
        """Return the shape as JSON, and the weights as arrays."""
        weights = {name: value.cpu().numpy() for name, value in self.layers.state_dict().items()}
        return {SHAPE_FILE: json.dumps(self.shape).encode(), WEIGHTS_FILE: pack(weights)}

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add the standardising and the layers."""
        scores = self.layers.add_to_graph(graph, add_standardising(graph, x))
        return add_activation(graph, scores, self.task)


def load(blobs: Blobs) -> NeuralNetwork:
    """Return the saved network."""
    shape = json.loads(blobs[SHAPE_FILE])
    layers = _build(shape)
    weights = unpack(blobs[WEIGHTS_FILE])
    layers.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return NeuralNetwork(layers.eval(), shape)


def train(data: TrainingData, parameters: Parameters, seed: int) -> NeuralNetwork:
    """Return the network after its best epoch, trained on a GPU if there is one."""
    shape = {
        "n_classes": data.n_classes,
        "width": parameters["width"],
        "kernel": parameters["kernel_radius"] * 2 + 1,
        "gru_units": parameters.get("gru_units", 0),
        "leads": math.prod(as_waveforms(data.x).starts.shape[1:]),
        "task": data.task,
    }
    training, validation = set_aside(data, parameters["validation_share"], seed)
    with torch.random.fork_rng(), torch.backends.cudnn.flags(enabled=True, deterministic=True):
        torch.manual_seed(seed)
        threads_before = torch.get_num_threads()
        torch.set_num_threads(threads.allowed())
        try:
            trainer = _Trainer(shape, training, parameters, seed)
            return best_state(trainer.run_epoch, NeuralNetwork.predict, validation, parameters)
        except RuntimeError as error:
            # Only a GPU's lack of memory has a class of its own.
            if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
                raise MemoryError from error
            raise
        finally:
            torch.set_num_threads(threads_before)


class _Trainer:
    """AdamW over batches, with a learning rate that rises and falls once in all the epochs."""

    def __init__(
        self, shape: dict[str, Any], data: TrainingData, parameters: Parameters, seed: int
    ) -> None:
        self.shape = shape
        self.parameters = parameters
        self.signals = as_waveforms(data.inputs())
        y, self.mean, self.deviation = data.y, 0.0, 1.0
        if data.task == REGRESSION:
            y, self.mean, self.deviation = data.standardised()
        kind = torch.int64 if data.task == MULTICLASS else torch.float32
        self.targets = torch.tensor(y, dtype=kind, device=_device())
        self.weights = torch.tensor(data.row_weights(), dtype=torch.float32, device=_device())
        self.n_batches = math.ceil(len(data) / parameters["batch_rows"])
        self.random = np.random.default_rng(seed)
        self.layers = _build(shape)
        self.optimiser = torch.optim.AdamW(
            self.layers.parameters(), weight_decay=parameters["weight_decay"], fused=True
        )
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimiser,
            parameters["learning_rate"],
            total_steps=parameters["epochs"] * self.n_batches,
            pct_start=WARM_UP_SHARE,
        )

    def run_epoch(self) -> NeuralNetwork:
        """Learn from every row once, and return a copy of the network."""
        half_precision = self.parameters["half_precision"] and _has_half_precision()
        for rows in self._batches():
            with torch.autocast(_device(), torch.bfloat16, enabled=half_precision):
                scores = self.layers(self._augmented(self.signals[rows]))
            losses = _losses(scores.float(), self.targets[rows], self.shape["task"])
            loss = (losses * self.weights[rows]).mean()
            if not loss.isfinite():
                raise FeatureStoreError("The network's loss ran away; lower its learning_rate.")
            loss.backward()
            self.optimiser.step()
            self.optimiser.zero_grad()
            self.schedule.step()
        layers = copy.deepcopy(self.layers).eval()
        layers.head.weight.data.mul_(self.deviation)
        layers.head.bias.data.mul_(self.deviation).add_(self.mean)
        return NeuralNetwork(layers, self.shape)

    def _batches(self) -> Iterator[Indices]:
        """Yield rows of like lengths, so that little of any is cut off or padded."""
        lengths = self.signals.row_lengths
        jitter = self.random.uniform(1, 1 + LENGTH_JITTER, len(lengths))
        batches = np.array_split(np.argsort(lengths * jitter), self.n_batches)
        for number in self.random.permutation(self.n_batches):
            yield batches[number]

    def _augmented(self, signals: Waveforms) -> Tensor:
        """Return the signals cut to one length at random places, half of them turned over."""
        usual = min(int(np.median(signals.row_lengths)), self.parameters["max_samples"])
        length = max(1, usual // LENGTH_STEP) * LENGTH_STEP
        skipped = self.random.integers(np.maximum(signals.row_lengths - length, 0), endpoint=True)
        batch = _stacked(signals.without_first(skipped), length)
        # Between leads, the signs are the axis of the heart.
        if self.parameters["flip_signs"] and self.shape["leads"] == 1:
            batch[self.random.random(len(batch)) < 1 / 2] *= -1
        return batch


def _losses(scores: Tensor, targets: Tensor, task: Task) -> Tensor:
    """Return each row's loss."""
    functional = torch.nn.functional
    if task == MULTICLASS:
        return functional.cross_entropy(scores, targets, reduction="none")
    if task == REGRESSION:
        return (scores[:, 0] - targets) ** 2
    return functional.binary_cross_entropy_with_logits(scores, targets, reduction="none").sum(1)


def _stacked(signals: Waveforms, length: int) -> Tensor:
    """Return the start of each signal, standardised, and padded with zeros to the length."""
    batch = np.zeros((*signals.starts.shape, length), dtype=np.float32)
    for row, signal in zip(batch, signals, strict=True):
        row[..., : signal.shape[-1]] = standardised(signal[..., :length])
    return torch.from_numpy(batch).to(_device())


def _build(shape: dict[str, Any]) -> ResNet:
    layers = ResNet(
        shape["n_classes"],
        shape["width"],
        shape["kernel"],
        shape["gru_units"],
        shape.get("leads", 1),
    )
    return layers.to(_device(), memory_format=torch.channels_last)


def _device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def _has_half_precision() -> bool:
    """Return whether the hardware computes in bfloat16. Emulating it is slower than float32."""
    if torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
