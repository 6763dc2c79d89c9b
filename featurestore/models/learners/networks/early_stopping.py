"""Early stopping: train by epochs, and keep the state that did best on subjects set aside."""

import logging
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from featurestore.models.learners.base import Outputs, Parameters, by_name, hyperparameter, progress
from featurestore.models.learners.inputs import Inputs, TrainingData
from featurestore.models.tasks import (
    MULTILABEL,
    REGRESSION,
)

State = TypeVar("State")

PARAMETERS = by_name(
    hyperparameter("validation_share", 0.1, "Share of the subjects that judge each epoch", 0, 0.5),
    hyperparameter("patience", 15, "Epochs with no lower validation loss that end training", 1),
)
# The loss of fewer rows than this says more about them than about the epoch.
FEWEST_VALIDATION_ROWS = 20
# Keeps the loss of a confident mistake finite.
SMALLEST_PROBABILITY = 1e-12

logger = logging.getLogger("featurestore")


def set_aside(data: TrainingData, share: float, seed: int) -> tuple[TrainingData, TrainingData]:
    """Return the rows to learn from and those to validate on, with no group on both sides.

    None are set aside where they would be too few, and a class is never set aside whole.
    """
    groups = np.random.default_rng(seed).permutation(np.unique(data.groups))
    aside = np.isin(data.groups, groups[: round(share * len(groups))])
    if data.task != REGRESSION:
        has_class = data.target_matrix() > 0
        unlearned = has_class[:, ~has_class[~aside].any(axis=0)].any(axis=1)
        aside &= ~np.isin(data.groups, data.groups[unlearned])
    if aside.sum() < FEWEST_VALIDATION_ROWS:
        aside[:] = False
    return data.take(~aside), data.take(aside)


def best_state(
    run_epoch: Callable[[], State],
    predict: Callable[[State, Inputs], Outputs],
    validation: TrainingData,
    parameters: Parameters,
    log_level: int = logging.INFO,
) -> State:
    """Run epochs, and return the state after the best; after the last, with no validation rows.

    Args:
        run_epoch: Learns from every training row once, and returns a copy of what it knows.
        predict: Gives the outputs of rows with such a copy.
        validation: The rows that were set aside.
        parameters: The most `epochs`, and the `patience`.
        log_level: How loudly each epoch is reported.
    """
    epochs = parameters["epochs"]
    lowest_loss, best_epoch = math.inf, 0
    report = progress("Epoch", epochs)
    for epoch in range(1, epochs + 1):
        state = run_epoch()
        if log_level < logging.INFO:
            report(epoch)
        if len(validation) == 0:
            logger.log(log_level, "Epoch %d of %d", epoch, epochs)
            best = state
            continue
        loss = mean_loss(validation, predict(state, validation.inputs()))
        logger.log(log_level, "Epoch %d of at most %d: validation loss %.3f", epoch, epochs, loss)
        if epoch == 1 or loss < lowest_loss:
            best, lowest_loss, best_epoch = state, loss, epoch
        elif epoch - best_epoch >= parameters["patience"]:
            break
    return best


def mean_loss(data: TrainingData, outputs: Outputs) -> float:
    """Return the weighted mean of the cross-entropy, or of a regression's squared error."""
    targets = data.target_matrix()
    if data.task == REGRESSION:
        losses = (outputs - targets) ** 2
    else:
        of_truth = np.where(targets, outputs, 1 - outputs if data.task == MULTILABEL else 1)
        losses = -np.log(np.maximum(of_truth, SMALLEST_PROBABILITY))
    return float(np.mean(losses.sum(axis=1) * data.row_weights()))
