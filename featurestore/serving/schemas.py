"""The types of requests and responses, from which the OpenAPI description is made."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, Json

MODEL_HEADER = "X-Model-Version"
STORE_HEADER = "X-Store-Version"
REFUSALS = {
    401: "The token is missing or wrong.",
    404: "There is no such model, dataset or column.",
    408: "The body came too slowly.",
    413: "The request is too large.",
    422: "The request is malformed, or its recording is too long or can't be read.",
    503: "The server is loading or busy, or can't read the store.",
}

# Failing fast, or a wrong list would be answered with an error for each of its million items.
Samples = Annotated[list[float | None], Field(min_length=1, fail_fast=True)]
SampleRows = Annotated[list[Samples], Field(min_length=1, fail_fast=True)]
Labels = dict[str, float | str | None]


class Signal(BaseModel):
    """One recording, as numbers."""

    model_config = ConfigDict(strict=True, extra="forbid")

    signal: Samples | SampleRows = Field(
        description="In mV: one lead, or a row for each sample with a value for each of `leads`. "
        "Null is an invalid sample.",
        union_mode="left_to_right",
    )
    fs: float = Field(description="The sampling rate in Hz.", gt=0, allow_inf_nan=False)
    leads: Annotated[list[str], Field(fail_fast=True)] | None = Field(
        None, description="The names of the columns of `signal`."
    )
    labels: Labels | None = Field(
        None, description="For a model that also learned from columns of `labels`, such as `age`."
    )


class Reading(BaseModel):
    """How to read uploaded files: the options of `predict`."""

    model_config = ConfigDict(extra="forbid")

    lead: str | None = Field(None, description="The channel to read.")
    fs: float | None = Field(None, description="The rate of files that state none, in Hz.")
    unit: str | None = Field(None, description="The unit of files that state none.")
    labels: Json[Labels] | None = Field(None, description="As for a signal, in JSON.")


class Lookup(BaseModel):
    """Whose features are wanted."""

    model_config = ConfigDict(extra="forbid")

    dataset: str | None = Field(None, description="Not needed where the store has only one.")
    record_id: str | None = Field(None, description="The recording.")
    subject_id: str | None = Field(None, description="Or the subject, for their latest recording.")
    as_of: datetime | None = Field(
        None, description="Leave out the subject's segments that began later. With no zone, UTC."
    )
    columns: list[str] = Field([], description="Repeated, or separated by commas. Default: all.")


class Prediction(BaseModel):
    """A row of `predict --format json`. A classifier's also has `p_<class>` for each class."""

    model_config = ConfigDict(extra="allow")

    record_id: str
    segment: int | None
    start_s: float | None
    duration_s: float | None
    status: str = Field(description="`ok`, `unusable` or `failed`.")
    error: str | None


class Report(BaseModel):
    """What the page shows of one recording."""

    predictions: list[Prediction]
    measurements: list[dict[str, Any]] = Field(description="A row for each segment.")
    notes: list[str] = Field(description="What to know of how the file was read.")
    plot: str = Field(description="A PNG, as a `data:` URL.")


class Model(BaseModel):
    """One version of a model."""

    name: str
    version: int
    aliases: list[str]
    in_use: bool = Field(description="Whether the bare name means this version.")
    learner: str
    classes: list[str]
    created_at: datetime


class Health(BaseModel):
    """A worker that is ready."""

    status: str


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str = Field(description="A sentence that names the cause and the remedy.")


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Return the description of some refusals."""
    return {status: {"model": Problem, "description": REFUSALS[status]} for status in statuses}


def answers(content: Any, *refused_with: int) -> dict[int | str, dict[str, Any]]:
    """Return the description of a route's answer, and of its own refusals."""
    headers = {
        STORE_HEADER: {"schema": {"type": "integer"}, "required": True},
        MODEL_HEADER: {
            "schema": {"type": "string"},
            "description": "With a prediction: `MODEL@VERSION`, percent-encoded.",
        },
    }
    return {200: {"model": content, "headers": headers}, **refusals(*refused_with)}


def body(json: bool) -> dict[str, Any]:
    """Return the description of an upload, or a signal too: FastAPI knows one kind a route."""
    file = {"type": "string", "format": "binary"}
    form: dict[str, Any] = Reading.model_json_schema() | {"required": ["files"]}
    form["properties"]["files"] = {"type": "array", "items": file, "minItems": 1}
    content = {"application/json": {"schema": Signal.model_json_schema()}} if json else {}
    content["multipart/form-data"] = {"schema": form}
    return {"requestBody": {"required": True, "content": content}}
