"""Everything that `train` takes, checked before any data is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

from featurestore.errors import UsageError, unknown
from featurestore.models.tasks import (
    MULTICLASS,
    MULTILABEL,
    REGRESSION,
    Task,
)

DEFAULT_HOLDOUT = 0.2
# With the few hundred default columns as float32, about 2 GB: what a laptop can spare.
DEFAULT_MAX_ROWS = 1_000_000
LABEL_TARGET = "label"
BEATS_TARGET = "beats"
EACH_SUBJECT = "subject"
# The largest seed that every learner's library accepts, with room to derive others from it.
LARGEST_SEED = 2**30
# More than any machine has cores. OpenMP ends the process where it can't start its threads.
MOST_THREADS = 1024

Folds: TypeAlias = int | str
"""So many folds, one for each "subject", or one for each value of a column."""
Vote: TypeAlias = Literal["mean", "majority"]
SeveralLabels: TypeAlias = Literal["first", "skip", "all"]
Balance: TypeAlias = Literal["none", "weights", "priors", "thresholds"]

TASK_OPTIONS = {MULTILABEL: "--several-labels all", REGRESSION: "--regression"}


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
    regression: bool = False
    test_where: str | None = None
    threads: int | None = None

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
        if self.holdout and self.test_where:
            raise UsageError("--test-where takes the place of --holdout; give one of them.")
        if self.cv == "" or (isinstance(self.cv, int) and self.cv < 2):
            raise UsageError(f"--cv takes 2 or more folds, 'subject' or a column, not {self.cv!r}.")
        if self.threads is not None and not 1 <= self.threads <= MOST_THREADS:
            raise UsageError(
                f"--threads must lie between 1 and {MOST_THREADS}, not {self.threads}."
            )
        if self.search < 0:
            raise UsageError(f"--search is a number of trials, not {self.search}.")
        if self.max_rows < 1:
            raise UsageError(f"--max-rows must be at least 1, not {self.max_rows}.")
        if not 0 <= self.seed <= LARGEST_SEED:
            raise UsageError(f"--seed must lie between 0 and {LARGEST_SEED}, not {self.seed}.")
        if self.noise_label == "":
            raise UsageError("--noise-label is empty; give the name of a class.")
        self._check_task()

    @property
    def task(self) -> Task:
        """What the model predicts: one class, several labels or a number."""
        if self.regression:
            return REGRESSION
        return MULTILABEL if self.several_labels == "all" else MULTICLASS

    @property
    def has_holdout(self) -> bool:
        """Whether any subjects are set aside for testing, or will be by default."""
        return self.holdout != 0 or bool(self.test_where)

    @property
    def folds_column(self) -> str | None:
        """The column whose values are the folds, if they are given."""
        return self.cv if isinstance(self.cv, str) and self.cv != EACH_SUBJECT else None

    def _check_task(self) -> None:
        if self.task == MULTICLASS:
            return
        unfit = {"--vote majority": self.vote == "majority"}
        if self.regression:
            unfit |= {
                "--several-labels all": self.several_labels == "all",
                f"--balance {self.balance}": self.balance not in (None, "none"),
                "--noise-label": self.noise_label is not None,
            }
        else:
            unfit |= {
                f"--target {self.target}": self.target != LABEL_TARGET,
                "--balance weights": self.balance == "weights",
            }
        for option, is_given in unfit.items():
            if is_given:
                raise UsageError(f"{option} doesn't go with {TASK_OPTIONS[self.task]}; drop one.")


def _check_choice(option: str, value: str, choices: object) -> None:
    if value not in get_args(choices):
        raise UsageError(unknown(option, str(value), get_args(choices)))
