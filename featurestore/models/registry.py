"""The stored versions of models, and which of each is the champion.

A version is the artifact `models/<name>/<number>`. `models/<name>/promotions` lists every move of
the champion, so its last entry is the alias itself and the two can't disagree.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from featurestore.errors import NotFoundError, UsageError, listed, unknown
from featurestore.models.data.splits import HOLDOUT, SPLITS, TRAIN
from featurestore.models.learners.registry import get_learner
from featurestore.models.options import TrainOptions
from featurestore.models.version import CHAMPION, ModelVersion, Promotion, Verdict
from featurestore.store.format.layout import COHORT_BLOB
from featurestore.store.format.manifest import Artifact
from featurestore.store.format.objects import get
from featurestore.store.query.quoting import literal
from featurestore.store.transaction.change import Change

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog
    from featurestore.store.snapshot import Snapshot

NAME_PATTERN = re.compile(r"\w[\w.-]{0,99}")
# What a description has in place of the condition, and what shows once that file is gone.
ERASED_COHORT = "(erased)"
# The file that holds each option that is an SQL condition.
CONDITION_BLOBS = {"where": COHORT_BLOB, "test_where": "test.sql"}
SQL_VALUE = re.compile(r"'((?:[^']|'')*)'|(\w+)")
VERSION_KEY = re.compile(r"models/(?P<name>[^/]+)/(?P<number>[0-9]+)")


def check_name(name: str) -> None:
    """Refuse a name that couldn't be told from a version, or be part of a path."""
    if not isinstance(name, str) or not NAME_PATTERN.fullmatch(name):
        raise UsageError(
            f"{name!r} can't name a model; use up to 100 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit. Versions are numbered for you."
        )


def version_key(name: str, number: int) -> str:
    """Return the name of a version's artifact."""
    return f"models/{name}/{number}"


def numbers(snapshot: Snapshot) -> dict[str, list[int]]:
    """Return each model's version numbers, in rising order, with the models in order of name."""
    keys = filter(None, map(VERSION_KEY.fullmatch, snapshot.artifacts))
    found: dict[str, list[int]] = {}
    for name, number in sorted((key["name"], int(key["number"])) for key in keys):
        found.setdefault(name, []).append(number)
    return found


def versions(snapshot: Snapshot, name: str | None = None) -> list[ModelVersion]:
    """Return the versions of one model, or of all, oldest first."""
    return [
        _load(snapshot, model, number)
        for model, its_numbers in numbers(snapshot).items()
        if name in (None, model)
        for number in its_numbers
    ]


def resolve(snapshot: Snapshot, reference: str) -> ModelVersion:
    """Return the version that `MODEL`, `MODEL@3` or `MODEL@champion` means.

    A bare name means the champion, else the newest version that no gate refused.
    """
    name, marked, which = reference.partition("@")
    known = known_numbers(snapshot, name)
    if not marked:
        if meant := champion(snapshot, name) or _newest_not_refused(snapshot, name, known):
            return meant
        raise NotFoundError(
            f"A gate refused every version of {name!r}; "
            f"to use one all the same, name it, as in {name}@{known[-1]}."
        )
    if which == CHAMPION:
        if chosen := champion(snapshot, name):
            return chosen
        raise NotFoundError(
            f"The model {name!r} has no champion yet; make one with "
            f"`featurestore promote {name}@{known[-1]}`."
        )
    if which.isdecimal() and int(which) in known:
        return _load(snapshot, name, int(which))
    raise NotFoundError(
        f"The model {name!r} has no version {which!r}; "
        f"choose from {listed(reversed(known))}, or {CHAMPION}."
    )


def resolve_exact(snapshot: Snapshot, reference: str) -> ModelVersion:
    """Return the version that `MODEL@3` means. A bare name will do for a model that has but one."""
    if "@" not in reference and len(known := known_numbers(snapshot, reference)) > 1:
        raise UsageError(
            f"Say which version of {reference!r} is meant, as in {reference}@{known[-1]}; "
            f"`featurestore models {reference}` lists them."
        )
    return resolve(snapshot, reference)


def known_numbers(snapshot: Snapshot, name: str) -> list[int]:
    """Return the version numbers of a model, which must exist."""
    models = numbers(snapshot)
    if name not in models:
        remedy = "" if models else f" Make it with `featurestore train {name}`."
        raise NotFoundError(unknown("model", name, models) + remedy)
    return models[name]


def artifacts_of(
    snapshot: Snapshot, version: ModelVersion, blobs: Mapping[str, bytes]
) -> dict[str, Artifact]:
    """Return what stores a new version.

    An SQL condition may name subjects, so it is a file of its own, which erasure can delete.
    """
    description = version.to_json()
    for option, file in CONDITION_BLOBS.items():
        if condition := getattr(version.lineage.options, option):
            description["lineage"]["options"][option] = ERASED_COHORT
            if not any(_names_erased_id(snapshot, name, condition) for name in version.datasets):
                blobs = {**blobs, file: condition.encode()}
    return {
        version_key(version.name, version.version): Artifact(
            description=description,
            blobs=blobs,
            pins=version.lineage.store_version,
            holds_samples=get_learner(version.learner).holds_samples,
            trained_on={"model": version.name, "model_version": version.version, "side": TRAIN},
        )
    }


def load_blobs(snapshot: Snapshot, version: ModelVersion) -> dict[str, bytes]:
    """Return the files of a version's estimator."""
    blobs = snapshot.blobs(version_key(version.name, version.version))
    return {
        name: content for name, content in blobs.items() if name not in CONDITION_BLOBS.values()
    }


def usable_options(version: ModelVersion) -> TrainOptions:
    """Return a version's options. A condition that was erased now selects its own recordings."""
    options = version.lineage.options
    own = (
        f"(dataset, record_id) IN (SELECT (dataset, record_id) FROM {SPLITS} "
        f"WHERE model = {literal(version.name)} AND model_version = {version.version}"
    )
    if options.where == ERASED_COHORT:
        options = replace(options, where=f"{own})")
    if options.test_where == ERASED_COHORT:
        options = replace(options, test_where=f"{own} AND side = '{HOLDOUT}')")
    return options


def champion(snapshot: Snapshot, name: str) -> ModelVersion | None:
    """Return the version that was promoted last, if any was."""
    number = _champion_number(snapshot, name)
    return None if number is None else _load(snapshot, name, number)


def in_use(snapshot: Snapshot, name: str, apart_from: int | None = None) -> ModelVersion | None:
    """Return the version that a bare name means, if there is one and it can still predict.

    With `apart_from`, it is what the name would mean had that unpromoted version not been trained.
    """
    others = [number for number in numbers(snapshot).get(name, []) if number != apart_from]
    found = champion(snapshot, name) or _newest_not_refused(snapshot, name, others)
    return None if found is None or is_deleted(found) else found


def is_deleted(version: ModelVersion) -> bool:
    """Return whether erasure took the version's files, as they held samples of a recording."""
    return bool(version.erased_recordings) and get_learner(version.learner).holds_samples


def promotions(snapshot: Snapshot, name: str | None = None) -> list[Promotion]:
    """Return every move of one model's champion, or of all, oldest first."""
    moves = [
        Promotion.from_json(move)
        for model in ([name] if name else numbers(snapshot))
        for move in _moves(snapshot, model)
    ]
    return sorted(moves, key=lambda move: move.promoted_at)


def promote(
    catalog: Catalog,
    version: ModelVersion,
    reason: str = "by hand",
    verdict: Verdict | None = None,
) -> Promotion:
    """Make a version the champion, keeping a gate's verdict in the same commit; return the move.

    Promoting the champion changes nothing, and returns a move whose `previous` is itself.
    """
    made: list[Promotion] = []

    def build(snapshot: Snapshot) -> Change | None:
        resolve(snapshot, version.reference)
        load_blobs(snapshot, version)  # Erasure may have taken them.
        previous = _champion_number(snapshot, version.name)
        now = datetime.datetime.now(datetime.UTC)
        made[:] = [Promotion(version.name, version.version, previous, now, reason)]
        if previous == version.version:
            return None
        log = Artifact(description={"moves": [*_moves(snapshot, version.name), made[0].to_json()]})
        judged = _with_verdict(snapshot, version, verdict) if verdict else {}
        return Change(
            artifacts={_promotions_key(version.name): log, **judged},
            summary={"model": version.reference, "previous": previous, "reason": reason},
        )

    catalog.commit("promote", build)
    return made[0]


def refuse(catalog: Catalog, version: ModelVersion, verdict: Verdict) -> None:
    """Record that a gate refused a version, so that a bare name no longer means it."""

    def build(snapshot: Snapshot) -> Change:
        judged = _with_verdict(snapshot, version, verdict)
        return Change(artifacts=judged, summary={"model": version.reference})

    catalog.commit("refuse", build)


def _load(snapshot: Snapshot, name: str, number: int) -> ModelVersion:
    artifact = snapshot.artifacts[version_key(name, number)]
    version = ModelVersion.from_json(artifact.description)
    conditions: dict[str, Any] = {
        option: get(snapshot.storage, artifact.stored[file]).decode()
        for option, file in CONDITION_BLOBS.items()
        if file in artifact.stored
    }
    return replace(
        version,
        lineage=replace(version.lineage, options=replace(version.lineage.options, **conditions)),
        aliases=(CHAMPION,) if _champion_number(snapshot, name) == number else (),
        erased_recordings=artifact.erased_recordings,
    )


def _names_erased_id(snapshot: Snapshot, dataset: str, where: str) -> bool:
    erased = snapshot.erased
    values = (quoted.replace("''", "'") or bare for quoted, bare in SQL_VALUE.findall(where))
    return any(
        erased.has_subject(dataset, value) or erased.has_record(dataset, value) for value in values
    )


def _newest_not_refused(snapshot: Snapshot, name: str, known: list[int]) -> ModelVersion | None:
    for number in reversed(known):
        if not (version := _load(snapshot, name, number)).refused:
            return version
    return None


def _with_verdict(
    snapshot: Snapshot, version: ModelVersion, verdict: Verdict
) -> dict[str, Artifact]:
    resolve(snapshot, version.reference)
    key = version_key(version.name, version.version)
    stored = snapshot.artifacts[key]
    return {key: replace(stored, description={**stored.description, "verdict": asdict(verdict)})}


def _promotions_key(name: str) -> str:
    return f"models/{name}/promotions"


def _moves(snapshot: Snapshot, name: str) -> list[dict[str, Any]]:
    log = snapshot.artifacts.get(_promotions_key(name))
    return log.description["moves"] if log else []


def _champion_number(snapshot: Snapshot, name: str) -> int | None:
    moves = _moves(snapshot, name)
    return moves[-1]["version"] if moves else None
