"""Everything that `train` takes, checked before any data is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

from featurestore.errors import UsageError, unknown

DEFAULT_HOLDOUT = 0.2
# With the few hundred default columns as float32, about 2 GB: what a laptop can spare.
DEFAULT_MAX_ROWS = 1_000_000
LABEL_TARGET = "label"
BEATS_TARGET = "beats"
# The largest seed that every learner's library accepts, with room to derive others from it.
LARGEST_SEED = 2**30

Folds: TypeAlias = int | Literal["subject"]
Vote: TypeAlias = Literal["mean", "majority"]
SeveralLabels: TypeAlias = Literal["first", "skip"]
Balance: TypeAlias = Literal["none", "weights", "priors", "thresholds"]


@dataclass(frozen=True)
class TrainOptions:
    """How to train a model. `featurestore.train` documents each field."""

    dataset: str | None = None
    features: tuple[str, ...] = ()
    learner: str = "lightgbm"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    target: str = LABEL_TARGET
    where: str | None = None
    several_labels: SeveralLabels = "first"
    noise_label: str | None = None
    holdout: float | None = None
    cv: Folds | None = None
    vote: Vote = "mean"
    balance: Balance | None = None
    search: int = 0
    max_rows: int = DEFAULT_MAX_ROWS
    seed: int = 0

    def __post_init__(self) -> None:
        _check_choice("--several-labels", self.several_labels, SeveralLabels)
        _check_choice("--vote", self.vote, Vote)
        if self.balance is not None:
            _check_choice("--balance", self.balance, Balance)
        if self.holdout is not None and not 0 <= self.holdout < 1:
            raise UsageError(
                f"--holdout is a share, at least 0 and less than 1, not {self.holdout:g}; "
                f"{DEFAULT_HOLDOUT} keeps a fifth of the subjects for testing."
            )
        if self.cv not in (None, "subject") and not (isinstance(self.cv, int) and self.cv >= 2):
            raise UsageError(f"--cv takes 2 or more folds, or 'subject', not {self.cv!r}.")
        if self.search < 0:
            raise UsageError(f"--search is a number of trials, not {self.search}.")
        if self.max_rows < 1:
            raise UsageError(f"--max-rows must be at least 1, not {self.max_rows}.")
        if not 0 <= self.seed <= LARGEST_SEED:
            raise UsageError(f"--seed must lie between 0 and {LARGEST_SEED}, not {self.seed}.")
        if self.noise_label == "":
            raise UsageError("--noise-label is empty; give the name of a class.")


def _check_choice(option: str, value: str, choices: object) -> None:
    if value not in get_args(choices):
        raise UsageError(unknown(option, str(value), get_args(choices)))
