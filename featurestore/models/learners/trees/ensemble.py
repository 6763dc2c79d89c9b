"""Decision trees as plain arrays: the one form in which all tree learners predict and export.

Importing LightGBM or scikit-learn takes longer than all the rest of classifying a recording, and
scikit-learn has no format but the pickle. So each library's trees are copied into this form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.jit import kernel
from featurestore.errors import StoreError
from featurestore.models.learners.base import (
    Blobs,
    Estimator,
    Outputs,
    activated,
    add_activation,
    pack,
    shares,
    unpack,
)
from featurestore.models.learners.inputs import Features, Indices, Inputs, TrainingData, as_features
from featurestore.models.learners.onnx_graph import TREE_DOMAIN, Graph
from featurestore.models.tasks import (
    MULTICLASS,
    Task,
)

FILE = "trees.npz"
LEAF = -1
# Rows that go through one tree before the next: few enough to stay in the processor's cache.
BLOCK_ROWS = 128


@dataclass(frozen=True)
class Tree:
    """One tree, an entry a node. The root is first, and children come after their parent.

    Attributes:
        column: The column that a node tests, or `LEAF`.
        threshold: A value up to and including this goes left.
        null_goes_left: Where a null goes.
        left: The node's left child.
        right: Its right child.
        scores: What a leaf adds to the classes from `first_class` on, a column for each.
        first_class: The class that a boosted tree serves; 0 for a tree that scores them all.
    """

    column: Indices
    threshold: NDArray[np.floating[Any]]
    null_goes_left: NDArray[np.bool_]
    left: Indices
    right: Indices
    scores: NDArray[np.float64]
    first_class: int = 0


@dataclass(frozen=True)
class Ensemble(Estimator):
    """Trees laid end to end, each starting at its entry of `root`. See `Tree` for the rest.

    The sums of their scores are the outputs, or the task's log-odds if `log_odds` is set.
    """

    root: Indices
    first_class: Indices
    column: Indices
    threshold: NDArray[np.float32]
    null_goes_left: NDArray[np.bool_]
    left: Indices
    right: Indices
    scores: NDArray[np.float64]
    n_classes: int
    log_odds: bool
    gain: NDArray[np.float64]
    task: Task = MULTICLASS

    def predict(self, x: Inputs) -> Outputs:
        """Return rows by outputs."""
        features = as_features(x)
        if features.shape[1] != len(self.gain):  # The compiled walk checks no bounds.
            raise ValueError(f"Expected {len(self.gain)} columns, not {features.shape[1]}.")
        totals = np.zeros((len(features), self.n_classes))
        splits = (self.column, self.threshold, self.null_goes_left, self.left, self.right)
        for start in range(0, len(features), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            add_scores(
                totals[block], features[block], self.root, self.first_class, splits, self.scores
            )
        return activated(totals, self.task) if self.log_odds else totals

    def save(self) -> dict[str, bytes]:
        """Return the arrays as one file."""
        return {FILE: pack({field.name: getattr(self, field.name) for field in fields(self)})}

    def importances(self) -> NDArray[np.float64]:
        """Return each column's share of what the splits gained."""
        return shares(self.gain)

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add the trees as one operator."""
        sizes = np.diff(self.root, append=len(self.column))
        tree = np.repeat(np.arange(len(self.root)), sizes)
        root = self.root[tree]
        node = np.arange(len(tree)) - root
        is_leaf = self.column == LEAF
        # Every leaf is listed at least once, so that trees of zeros still make a valid operator.
        listed = (self.scores != 0) | (np.arange(self.scores.shape[1]) == 0)
        leaf, offset = np.nonzero(listed & is_leaf[:, np.newaxis])
        attributes = {
            "n_targets": self.n_classes,
            "nodes_treeids": tree.tolist(),
            "nodes_nodeids": node.tolist(),
            "nodes_modes": np.where(is_leaf, "LEAF", "BRANCH_LEQ").tolist(),
            "nodes_featureids": np.where(is_leaf, 0, self.column).tolist(),
            "nodes_values_as_tensor": graph.tensor(self.threshold, np.float64),
            "nodes_missing_value_tracks_true": self.null_goes_left.astype(int).tolist(),
            "nodes_truenodeids": np.where(is_leaf, 0, self.left - root).tolist(),
            "nodes_falsenodeids": np.where(is_leaf, 0, self.right - root).tolist(),
            "target_treeids": tree[leaf].tolist(),
            "target_nodeids": node[leaf].tolist(),
            "target_ids": (self.first_class[tree[leaf]] + offset).tolist(),
            "target_weights_as_tensor": graph.tensor(self.scores[leaf, offset], np.float64),
        }
        # The runtime sums in its input's type, and thousands of float32 sums would drift.
        doubles = graph.cast(x, np.float64)
        totals = graph.node("TreeEnsembleRegressor", [doubles], attributes, domain=TREE_DOMAIN)
        return add_activation(graph, totals, self.task) if self.log_odds else totals


@kernel
def add_scores(
    totals: NDArray[np.float64],
    x: Features,
    root: Indices,
    first_class: Indices,
    splits: tuple[Indices, NDArray[np.float32], NDArray[np.bool_], Indices, Indices],
    scores: NDArray[np.float64],
) -> None:
    """Add to each row's totals the scores of the leaf that it reaches in each tree."""
    column, threshold, null_goes_left, left, right = splits
    for tree in range(len(root)):
        for row in range(len(x)):
            node = root[tree]
            while column[node] != LEAF:
                value = x[row, column[node]]
                goes_left = null_goes_left[node] if np.isnan(value) else value <= threshold[node]
                node = left[node] if goes_left else right[node]
            for offset in range(scores.shape[1]):
                totals[row, first_class[tree] + offset] += scores[node, offset]


def join(
    trees: Sequence[Tree], data: TrainingData, gain: NDArray[np.float64], *, log_odds: bool
) -> Ensemble:
    """Return the trees as one estimator. `gain` says what the splits gained by each column."""
    sizes = [len(tree.column) for tree in trees]
    root = np.cumsum(sizes) - sizes
    shift = np.repeat(root, sizes)
    column = np.concatenate([tree.column for tree in trees])
    scores = np.concatenate([tree.scores for tree in trees])
    return Ensemble(
        root=root.astype(np.int32),
        first_class=np.array([tree.first_class for tree in trees], dtype=np.int32),
        column=column.astype(np.int32),
        threshold=rounded_down(np.concatenate([tree.threshold for tree in trees])),
        null_goes_left=np.concatenate([tree.null_goes_left for tree in trees]),
        left=(np.concatenate([tree.left for tree in trees]) + shift).astype(np.int32),
        right=(np.concatenate([tree.right for tree in trees]) + shift).astype(np.int32),
        scores=np.where((column == LEAF)[:, np.newaxis], scores, 0.0),
        n_classes=data.n_classes,
        log_odds=log_odds,
        gain=gain,
        task=data.task,
    )


def intercepts(scores: NDArray[np.float64]) -> list[Tree]:
    """Return trees of one leaf, each of which adds its score to one output."""
    leaf, unused = np.array([LEAF]), np.zeros(1, np.int64)
    return [
        Tree(leaf, np.zeros(1), unused.astype(bool), unused, unused, np.array([[score]]), output)
        for output, score in enumerate(scores)
    ]


def rounded_down(thresholds: NDArray[np.floating[Any]]) -> NDArray[np.float32]:
    """Return the float32 thresholds that send every finite float32 value the way that these do.

    Rounding to the nearest could land on the value just above a threshold, and send it left.
    """
    largest = np.finfo(np.float32).max
    nearest = np.clip(thresholds, -largest, largest).astype(np.float32)
    return np.where(nearest > thresholds, np.nextafter(nearest, -largest), nearest)


def load_ensemble(blobs: Blobs) -> Ensemble:
    """Return the ensemble that was saved."""
    ensemble = Ensemble(**unpack(blobs[FILE]))
    if not _is_sound(ensemble):
        raise StoreError(f"The model's {FILE} doesn't describe trees; train the model again.")
    return ensemble


def _is_sound(trees: Ensemble) -> bool:
    """Return whether every walk ends, and stays inside the arrays."""
    n_nodes = len(trees.column)
    per_node = (trees.threshold, trees.null_goes_left, trees.left, trees.right, trees.scores)
    if any(len(array) != n_nodes for array in per_node):
        return False
    splits = np.flatnonzero(trees.column != LEAF)
    ranges: list[tuple[Indices, Any, int]] = [
        (trees.root, 0, n_nodes),
        (trees.first_class, 0, trees.n_classes - trees.scores.shape[1] + 1),
        (trees.column, LEAF, len(trees.gain)),
        (trees.left[splits], splits + 1, n_nodes),
        (trees.right[splits], splits + 1, n_nodes),
    ]
    inside = all(np.all((low <= values) & (values < end)) for values, low, end in ranges)
    return inside and len(trees.root) == len(trees.first_class)
