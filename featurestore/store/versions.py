"""The chain of manifests: finding the newest, the one at a time, and publishing the next."""

import bisect
import contextlib
import re
from datetime import UTC, date, datetime, time
from typing import TypeAlias

from featurestore.errors import NotFoundError, StoreError, UsageError, unknown
from featurestore.store import layout
from featurestore.store.manifest import Manifest
from featurestore.store.objects import MissingFileError
from featurestore.store.storage import Storage

At: TypeAlias = int | str | date | None
"""A version number, a tag or a time; None is the newest version."""

VERSION_NUMBER = re.compile(r"-?[0-9]+")


def newest_version(storage: Storage) -> int:
    """Return the number of the newest version, without listing any.

    The hint is right unless its writer died or was overtaken. From there, steps double until one
    finds no version, and bisection does the rest.
    """
    known, step = _hint(storage), 1
    while storage.exists(layout.version_key(known + step)):
        known, step = known + step, step * 2
    while step > 1:
        step //= 2
        if storage.exists(layout.version_key(known + step)):
            known += step
    return known


def check_none_hidden(storage: Storage) -> None:
    """Raise if a lost manifest hides later ones from the search for the newest."""
    listed = storage.list(layout.VERSIONS)
    following = layout.version_key(newest_version(storage) + 1)
    if any(key > following and key.endswith(".json") for key in listed):
        raise MissingFileError(storage.address(following))


def read_manifest(storage: Storage, version: int) -> Manifest:
    """Return the manifest of a version that was published."""
    if version == 0:
        return Manifest()
    key = layout.version_key(version)
    try:
        return Manifest.from_bytes(storage.read(key), storage.address(key))
    except FileNotFoundError:
        raise MissingFileError(storage.address(key)) from None


def newest_manifest(storage: Storage) -> Manifest:
    """Return the manifest of the newest version."""
    return read_manifest(storage, newest_version(storage))


def publish(storage: Storage, manifest: Manifest) -> bool:
    """Make a version visible, in one write; return False if another writer took its number."""
    if not storage.create(layout.version_key(manifest.version), manifest.to_bytes()):
        return False
    with contextlib.suppress(StoreError, OSError):
        storage.write(layout.NEWEST_HINT, str(manifest.version).encode())
    return True


def resolve(storage: Storage, newest: Manifest, at: At) -> int:
    """Return the number of the version that `at` means, if it can still be read."""
    if at is None:
        return newest.version
    if isinstance(at, str) and at in newest.tags:
        return newest.tags[at]
    if VERSION_NUMBER.fullmatch(str(at)):
        version = int(str(at))
    else:
        version = _version_at(storage, newest, _moment(at, newest))
    if not 0 <= version <= newest.version:
        raise NotFoundError(
            f"There is no version {version}; the newest is {newest.version}, "
            "and `featurestore log` lists the others."
        )
    if not newest.retention.keeps(version):
        raise NotFoundError(
            f"Version {version} was removed by vacuum; "
            f"use a tag, or version {newest.retention.kept_from} or later."
        )
    return version


def _hint(storage: Storage) -> int:
    try:
        return max(int(storage.read(layout.NEWEST_HINT)), 0)
    except (FileNotFoundError, ValueError):
        return 0


def _moment(at: At, newest: Manifest) -> datetime:
    """Return the time that `at` states. With no zone it is UTC, and a day means its start."""
    if isinstance(at, str):
        try:
            at = datetime.fromisoformat(at)
        except ValueError:
            if str(at)[:1].isalpha():
                raise NotFoundError(unknown("tag", str(at), newest.tags)) from None
    if not isinstance(at, date):
        raise UsageError(
            f"{at!r} is no version, tag or time; write a time like 2026-03-01T14:30:00Z."
        )
    moment = at if isinstance(at, datetime) else datetime.combine(at, time())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _version_at(storage: Storage, newest: Manifest, moment: datetime) -> int:
    def published(version: int) -> datetime:
        # `log` prints whole seconds, and a time copied from there must find its version.
        exact = read_manifest(storage, version).time
        return exact if moment.microsecond else exact.replace(microsecond=0)

    version = bisect.bisect_right(range(1, newest.version + 1), moment, key=published)
    if version == 0:
        raise NotFoundError(
            f"The store had no version yet at {moment.isoformat(sep=' ')}; "
            "`featurestore log` shows when each was made, in UTC."
        )
    return version
