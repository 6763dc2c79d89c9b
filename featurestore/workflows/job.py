"""What a job file may hold. docs/retraining.md explains each key."""

import dataclasses
import os
import re
import unicodedata
import zoneinfo
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_type_hints

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    create_model,
    model_validator,
)

from featurestore.errors import UsageError, unknown
from featurestore.execution.options import DEFAULT_TIMEOUT_S, ClusterOptions
from featurestore.extraction.options import ExtractOptions
from featurestore.models.evaluation.gate import GateRules
from featurestore.models.learners.registry import get_learner
from featurestore.models.options import TrainOptions
from featurestore.models.registry import check_name
from featurestore.readers.labels.read import LabelOptions
from featurestore.readers.options import ReadOptions
from featurestore.workflows.cron import next_time

Item = TypeVar("Item")
Event = Literal["failure", "refusal", "drift"]
VARIABLE = re.compile(r"\$\{(\w+)\}")
JOB_NAME = re.compile(r"\w[\w .-]*")
# Columns, leads and classes may be numbers, which people write without quotes.
SETTINGS = ConfigDict(frozen=True, coerce_numbers_to_str=True)


def job_name(text: str) -> str:
    """Return a name with its accents composed: macOS, for one, spells file names decomposed."""
    return text if JOB_NAME.fullmatch(text) else unicodedata.normalize("NFC", text)


def _expanded(text: str) -> str:
    for name in VARIABLE.findall(text):
        if name not in os.environ:
            raise UsageError(
                f"The environment variable {name} is not set; set it, or write it out."
            )
    return VARIABLE.sub(lambda found: os.environ[found[1]], text)


def _located(text: str, info: ValidationInfo) -> str:
    """Return an address as it is, and a path as seen from the job file's folder."""
    text = _expanded(text)
    if "://" in text:
        return text
    assert info.context is not None
    return os.path.normpath(info.context["folder"] / os.path.expanduser(text))


def _module(text: str, info: ValidationInfo) -> str:
    return _located(text, info) if text.endswith(".py") else text


def _scheduler(text: str, info: ValidationInfo) -> str:
    return _located(text, info) if text.endswith(".json") else _expanded(text)


def _one_or_more(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _names(value: Any) -> Any:
    """Return a list as it is, and split text at its commas as the command line does."""
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _only_keys(table: Any, known: list[str]) -> Any:
    for key in table if isinstance(table, dict) else ():
        if key not in known:
            raise UsageError(unknown("key", key, known))
    return table


def _fields(options: type) -> list[str]:
    return [field.name for field in dataclasses.fields(options)]


Location = Annotated[str, Field(min_length=1), AfterValidator(_located)]
OneOrMore = Annotated[tuple[Item, ...], BeforeValidator(_one_or_more)]


class Section(BaseModel):
    """A table of the file, in which a key that we don't know is an error."""

    model_config = SETTINGS

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        return _only_keys(table, [field.alias or name for name, field in cls.model_fields.items()])


def _keys_of(*options: type) -> Any:
    """Return a section with a key for each field, so that a new option is a new key too."""
    keys: dict[str, Any] = {
        field.name: (get_type_hints(each)[field.name], field.default)
        for each in options
        for field in dataclasses.fields(each)
    }
    return create_model("Keys", __base__=Section, **keys)


class Source(_keys_of(LabelOptions, ReadOptions)):  # type: ignore[misc]
    """One `extract`, with that command's options."""

    path: Location
    dataset: str | None = None
    features: OneOrMore[str] | None = None
    labels: Location | None = None
    label_map: Location | None = None
    spans: Location | None = None
    header_labels: bool = False
    subject_from_header: bool = False
    date_order: Literal["dmy", "mdy"] | None = None
    subject_from: str | None = None
    label_from: str | None = None
    annotations: str | None = None
    segment_s: float | None = Field(None, gt=0)
    split_above_s: float | None = None
    prune: bool = False
    retry_failed: bool = False

    @property
    def gives_labels(self) -> bool:
        """Whether labels or subjects come from anywhere."""
        from_headers = self.header_labels or self.subject_from_header
        return bool(
            self.labels or self.spans or self.label_from or self.subject_from or from_headers
        )

    @property
    def keywords(self) -> dict[str, Any]:
        """The keys that the file gives, as `extract` takes them."""
        return self.model_dump(exclude={"path"}, exclude_unset=True)

    @model_validator(mode="after")
    def _readable(self) -> Self:
        ExtractOptions.from_keywords(self.keywords)
        return self


class Features(Section):
    """The feature sets of every source that names none of its own."""

    sets: OneOrMore[str] | None = None
    define: OneOrMore[str] = ()
    modules: OneOrMore[Annotated[str, AfterValidator(_module)]] = ()


class Cluster(Section):
    """Where recordings are extracted and scored."""

    workers: int | None = None
    scheduler: Annotated[str, AfterValidator(_scheduler)] | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    memory_limit: str | None = None
    dashboard: bool = False

    @property
    def options(self) -> ClusterOptions:
        """The same, as extraction and scoring take it."""
        return ClusterOptions(**self.model_dump())

    @model_validator(mode="after")
    def _possible(self) -> Self:
        _ = self.options
        return self


class Model(BaseModel):
    """A model's name, and in the same table the options of `train`."""

    model_config = SETTINGS

    name: str
    options: TrainOptions

    @model_validator(mode="before")
    @classmethod
    def _gather_options(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        options = dict(_only_keys(table, ["name", *_fields(TrainOptions)]))
        options["features"] = _names(options.get("features", ()))
        if isinstance(datasets := options.get("dataset"), list):
            options["dataset"] = ",".join(map(str, datasets))
        name = {"name": options.pop("name")} if "name" in options else {}
        return {**name, "options": options}

    @model_validator(mode="after")
    def _trainable(self) -> Self:
        check_name(self.name)
        get_learner(self.options.learner).resolve(self.options.parameters)
        return self


class Schedule(Section):
    """When the job runs."""

    cron: str
    timezone: str = "UTC"

    def next_time(self, after: datetime) -> datetime:
        """Return the first time later than `after` at which the job is due."""
        return next_time(self.cron, self.timezone, after)

    @model_validator(mode="after")
    def _comes_due(self) -> Self:
        try:
            zoneinfo.ZoneInfo(self.timezone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            zones = zoneinfo.available_timezones()
            raise UsageError(unknown("time zone", self.timezone, zones)) from None
        self.next_time(datetime.now(UTC))
        return self


class Report(Section):
    """Where the report goes; by default beside the job file, named after the job."""

    output: Location | None = None
    show_ids: bool = False


class Notify(Section):
    """A program and its arguments, called with JSON on its standard input."""

    command: Annotated[list[str], Field(min_length=1)]
    on: OneOrMore[Event] = ("failure", "refusal", "drift")


class Job(Section):
    """A whole job file."""

    name: Annotated[str, AfterValidator(job_name)]
    store: Location | None = None
    group: bool = False
    skip: OneOrMore[Literal["train", "gate", "drift", "score", "report"]] = ()
    sources: OneOrMore[Source] = Field((), alias="source")
    features: Features = Features()
    cluster: Cluster = Cluster()
    models: OneOrMore[Model] = Field((), alias="model")
    gate: Annotated[
        GateRules, BeforeValidator(lambda table: _only_keys(table, _fields(GateRules)))
    ] = GateRules()
    schedule: Schedule | None = None
    report: Report = Report()
    notify: Notify | None = None
    _file: Path

    def model_post_init(self, context: Any, /) -> None:
        """Remember where the job was read from."""
        self._file = context["file"]

    @property
    def file(self) -> Path:
        """The job file."""
        return self._file

    @property
    def required_schedule(self) -> Schedule:
        """The schedule, for what can't be done without one."""
        if self.schedule is None:
            raise UsageError(
                f'{self.file} has no schedule; add [schedule] with a line like cron = "30 2 * * *".'
            )
        return self.schedule

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        letters = (each for each in self.name if not unicodedata.category(each).startswith("M"))
        if not JOB_NAME.fullmatch("".join(letters)):
            raise UsageError(
                f"{self.name!r} can't name a job; set name to letters, digits, '-' and '_'."
            )
        if not self.sources and not self.models:
            raise UsageError("The job has nothing to do; give it a [source], a [model] or both.")
        names = [model.name for model in self.models]
        for model in self.models:
            if names.count(model.name) > 1:
                raise UsageError(f"Two models are named {model.name!r}; rename one.")
            if not model.options.has_holdout and not {"gate", "train"} & set(self.skip):
                raise UsageError(
                    f"The gate needs held-out subjects, and {model.name!r} has holdout = 0; "
                    'raise that, or add skip = ["gate"].'
                )
        return self
