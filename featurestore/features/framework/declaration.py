"""What a feature set is. Schemas, docs and `describe` all derive from these declarations."""

import math
import numbers
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import pyarrow as pa

from featurestore.errors import UsageError, listed, unknown

Grain = Literal["segment", "beat", "window", "frame", "lead", "episode", "recording"]
Value = bool | int | float | str

# Names become SQL identifiers and folder names, so they must need no quoting in either.
NAME_PATTERN = re.compile(r"[a-z][a-z0-9_]{0,62}")
AMPLITUDE_UNITS = frozenset({"mv", "mv2", "uv", "uv2"})
TRUTH_OF = {"true": True, "false": False}
KIND_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}

FLOAT32, FLOAT64, INT32, BOOL = pa.float32(), pa.float64(), pa.int32(), pa.bool_()

# Everything that a set's name can't be, because the store has a table or view of that name.
RESERVED_TABLES = frozenset(
    {"records", "labels", "annotations", "features", "predictions", "splits", "segments"}
)


@dataclass(frozen=True)
class Column:
    """A column of a table. Its name ends in its unit."""

    name: str
    description: str
    type: pa.DataType = FLOAT32
    is_feature: bool = True
    """False for a column that says where a row is or how to check it: no model learns from it."""
    words: tuple[str, ...] = ()
    """For a text column, the words that the function's 0, 1 and so on stand for."""
    since: str | None = None
    """The release that added it, unless that was the first. Users' older names win over it."""

    @property
    def is_amplitude(self) -> bool:
        """Whether it is in a unit of voltage, and so null for a recording whose unit is unknown."""
        return not AMPLITUDE_UNITS.isdisjoint(self.name.split("_"))

    @property
    def field(self) -> pa.Field:
        """The Arrow field, with the description in its metadata."""
        since = {"since": self.since} if self.since else {}
        return pa.field(self.name, self.type, metadata={"description": self.description, **since})


RECORD_KEYS = (
    Column("dataset", "The dataset that the recording belongs to.", pa.string(), False),
    Column("record_id", "The recording's path below its dataset's root.", pa.string(), False),
)
SEGMENT_KEY = Column("segment", "The segment's number in its recording, from 0.", INT32, False)
LEAD_KEY = Column("lead", "The lead's standard name, or else the file's.", pa.string(), False)


@dataclass(frozen=True)
class Parameter:
    """A setting of a feature set or of a learner. Its value fixes its type."""

    name: str
    value: Value
    description: str = ""
    choices: Sequence[Value] = ()
    minimum: float = -math.inf
    maximum: float = math.inf
    search: Sequence[Value] = ()
    """The values that a hyperparameter search tries."""

    def checked(self, value: object) -> Value:
        """Return the value in the parameter's type, or raise what it should have been."""
        typed = _as_kind(value, type(self.value))
        if self.choices and typed not in self.choices:
            raise UsageError(f"{self.name} must be one of {listed(self.choices)}, not {value!r}.")
        if typed is None or (type(typed) in (int, float) and not self._holds(typed)):
            raise UsageError(f"{self.name} must be {self._allowed}, not {value!r}.")
        return typed

    def set_to(self, text: str) -> "Parameter":
        """Return the parameter with the value that the text spells."""
        kind = type(self.value)
        try:
            value: Any = TRUTH_OF[text.lower()] if kind is bool else kind(text)
        except (KeyError, ValueError):
            value = text
        return replace(self, value=self.checked(value))

    def _holds(self, number: Any) -> bool:
        return self.minimum <= number <= self.maximum

    @property
    def _allowed(self) -> str:
        words = KIND_WORDS[type(self.value)]
        if self.maximum < math.inf:
            return f"{words} from {self.minimum:,.10g} to {self.maximum:,.10g}"
        return f"{words} from {self.minimum:,.10g} up" if self.minimum > -math.inf else words

    @property
    def text(self) -> str:
        """The value as `--define` spells it."""
        return str(self.value).lower() if isinstance(self.value, bool) else str(self.value)


def _as_kind(value: Any, kind: type) -> Value | None:
    """Return the value as that type, or None if it would lose something on the way."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind in (bool, str) or not is_number:
        is_same = kind is type(value)
        return value if is_same else None
    fits = value % 1 == 0 if kind is int else abs(value) <= sys.float_info.max
    return kind(value) if fits else None


@dataclass(frozen=True, kw_only=True)
class FeatureSet:
    """A table of features, and the function that computes one segment's rows of it.

    The function is called with a `Segment` and each parameter as a keyword. It returns a mapping
    from each column's name to a number, or, for a grain finer than the segment, to an array with
    an entry for each row. NaN is stored as null. For the grains "episode" and "recording" it is
    called once, with the recording's `Timeline`.
    """

    name: str
    version: int
    description: str
    columns: Sequence[Column] = field(repr=False)
    function: Callable[..., Mapping[str, Any]] = field(repr=False)
    grain: Grain = "segment"
    parameters: Sequence[Parameter] = field(default=(), repr=False)
    subsets: Mapping[str, Sequence[str]] = field(default_factory=dict, repr=False)
    """Named lists of columns, which `train --features` takes as `set.subset`."""
    needs_rhythm: bool = True
    """Whether an unusable segment gets nulls (or no rows) without the function being called."""
    needs_signal: bool = True
    """Whether it measures the shapes of `--lead`, and so gets only the beats that this shows."""
    code_hash: str | None = None
    """For a user's set, a hash of its code. Our own are held to their versions by a test."""
    base: str | None = None
    """For a variant, the name of the set that it was defined from."""
    since: str | None = None
    """The release that added it, unless that was the first. Users' older names win over it."""

    @cached_property
    def arguments(self) -> dict[str, Value]:
        """Each parameter's value by its name."""
        return {parameter.name: parameter.value for parameter in self.parameters}

    @property
    def definition(self) -> str | None:
        """For a variant, the text that defines it again, with every parameter spelled out."""
        if self.base is None:
            return None
        settings = ",".join(f"{each.name}={each.text}" for each in self.parameters)
        return f"{self.name}={self.base}:{settings}"

    @property
    def revision(self) -> str:
        """Text that changes whenever stored rows go out of date: "3", or "3+" and the code hash."""
        return f"{self.version}+{self.code_hash}" if self.code_hash else str(self.version)

    @property
    def feature_names(self) -> list[str]:
        """The columns that a model learns from."""
        return [column.name for column in self.columns if column.is_feature]

    @property
    def is_of_recording(self) -> bool:
        """Whether its rows are of a whole recording, however that is cut into segments."""
        return self.grain in ("episode", "recording")

    @property
    def position_columns(self) -> list[Column]:
        """The columns that say which row of a recording a row is."""
        if self.grain == "recording":
            return []
        if self.grain == "episode":
            description = "The episode's number in its recording, from 0."
            return [Column("episode_number", description, INT32, False)]
        if self.grain in ("segment", "lead"):
            return [SEGMENT_KEY] if self.grain == "segment" else [SEGMENT_KEY, LEAD_KEY]
        description = f"The {self.grain}'s number in its segment, from 0."
        return [SEGMENT_KEY, Column(f"{self.grain}_number", description, INT32, False)]

    @cached_property
    def layout(self) -> "RowLayout":
        """Its columns, grouped as rows are built from them."""
        return RowLayout(self)

    @cached_property
    def schema(self) -> pa.Schema:
        """The schema of the stored table, keys first."""
        columns = [replace(each, since=each.since or self.since) for each in self.columns]
        return pa.schema([each.field for each in (*RECORD_KEYS, *self.position_columns, *columns)])

    def variant(self, name: str, settings: Mapping[str, str]) -> "FeatureSet":
        """Return this set under another name, with parameters changed to what the texts spell."""
        check_table_name(name)
        if settings and not self.parameters:
            raise UsageError(f"The feature set {self.name!r} has no parameters to change.")
        parameters = {parameter.name: parameter for parameter in self.parameters}
        for key, text in settings.items():
            if key not in parameters:
                raise UsageError(unknown(f"parameter of {self.name} named", key, parameters))
            parameters[key] = parameters[key].set_to(text)
        changed = tuple(parameters.values())
        return replace(self, name=name, parameters=changed, base=self.base or self.name, since=None)


class RowLayout:
    """All that can be worked out from a set's declaration, worked out once."""

    def __init__(self, feature_set: FeatureSet) -> None:
        self.feature_set = feature_set
        self.has_one_row = feature_set.grain in ("segment", "recording")
        self.lists = [each for each in feature_set.columns if pa.types.is_list(each.type)]
        self.numbers = [each for each in feature_set.columns if each not in self.lists]
        self.number_names = [column.name for column in self.numbers]
        self.amplitudes = [i for i, column in enumerate(self.numbers) if column.is_amplitude]
        self.singles = [i for i, column in enumerate(self.numbers) if column.type == FLOAT32]
        self.single_names = [self.number_names[i] for i in self.singles]
        self.others = [each for each in enumerate(self.numbers) if each[1].type != FLOAT32]


def check_name(kind: str, name: object) -> None:
    """Refuse a name that would need quoting in SQL or in a path."""
    if not isinstance(name, str) or not NAME_PATTERN.fullmatch(name):
        raise UsageError(
            f"{name!r} can't name a {kind}; use a lower-case letter, then up to 62 lower-case "
            "letters, digits and underscores."
        )


def check_table_name(name: str) -> None:
    """Refuse a name that a new feature set can't have."""
    check_name("feature set", name)
    if name in RESERVED_TABLES:
        raise UsageError(f"Every store has a table {name!r}; give the feature set another name.")
