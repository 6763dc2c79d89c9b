"""Files on S3, listed by ranges of keys: a thousand to a request, whatever their folders."""

import functools
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from featurestore.readers.sources.filesystem import (
    STORE_MARKER,
    Enters,
    FileInfo,
    Folder,
    KeyRange,
    ListedFolder,
    Scope,
    Subtrees,
    Walk,
    is_hidden_folder,
    walk_subtrees,
)
from featurestore.readers.sources.remote import RemoteFiles, with_retries

PAGE_KEYS = 1000
# Pages come one after the other, so a range is handed on after a few seconds' worth.
MOST_KEYS_A_RANGE = 20_000
MOST_RANGES_AT_ONCE = 64
LAST_CHARACTER = "\U0010ffff"
# The names of directory buckets and of their access points. They list in no order, from no given
# key, and only below a slash.
DIRECTORY_BUCKET_SUFFIXES = ("--x-s3", "--xa-s3")

Details = dict[str, Any]


class _UnorderedError(OSError):
    """The server doesn't list keys in order."""


class S3Files(RemoteFiles):
    """The objects below an `s3://` address."""

    def __init__(self, root: str, client: Any) -> None:
        super().__init__(root, client)
        self._bucket, _, self._key = self._root.partition("/")
        self._is_directory_bucket = self._bucket.endswith(DIRECTORY_BUCKET_SUFFIXES)

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time as a listing has them, or None if there is no such file."""
        if not self._is_directory_bucket:
            first = self._first_object(path)
            if first is None or first["Key"] == self._key + path:
                return _object_info(path, first) if first else None
        request = {"Bucket": self._bucket, "Key": self._key + path}
        try:
            head = with_retries(lambda: self._client.call_s3("head_object", **request))
        except FileNotFoundError:
            return None
        return _object_info(path, head | {"Size": head["ContentLength"]})

    def is_folder(self, path: str) -> bool:
        """Return whether any key lies below the path."""
        return self._first_object(path and path + "/") is not None

    def walk(self, scope: Scope | None, enters: Enters, most_files: int) -> Walk:
        """Yield the folders of a range of keys, or folder after folder where keys have no order."""
        if not isinstance(scope, Subtrees) and not self._is_directory_bucket:
            try:
                return iter(self._scan(scope or KeyRange("", None), enters, most_files))
            except _UnorderedError:
                if scope is not None:
                    raise
        prefixes = scope.prefixes if isinstance(scope, Subtrees) else [""]
        return walk_subtrees(self._folder, prefixes, enters, most_files)

    def _scan(self, keys: KeyRange, enters: Enters, most_files: int) -> list[Folder | KeyRange]:
        tree, seen = _Tree(enters), []
        end, rest = keys.last, []
        for page, position in self._ordered_pages(keys, min(most_files, PAGE_KEYS), tree.skipped):
            tree.add(page)
            seen += [info.path for info in page]
            if position is not None and len(seen) >= min(most_files, MOST_KEYS_A_RANGE):
                end, rest = position, split_range(KeyRange(position, keys.last), seen)
                break

        def is_whole(prefix: str) -> bool:
            bounds = [bound for bound in (keys.after, end) if bound]
            return not any(bound.startswith(prefix) for bound in bounds)

        # A store's marker may lie in another range than its tables.
        for prefix in tree.folders:
            if not is_whole(prefix) and self.info(prefix + STORE_MARKER):
                tree.stores.add(prefix)
        wanted = [each for prefix, each in sorted(tree.folders.items()) if not tree.skipped(prefix)]
        return [*(each.close(is_whole(each.prefix)) for each in wanted), *rest]

    def _ordered_pages(
        self, keys: KeyRange, size: int, skipped: Callable[[str], str | None]
    ) -> Iterator[tuple[list[FileInfo], str | None]]:
        """Yield each page, and the key after which the next begins; None after the last."""
        position = keys.after
        paging = {"StartAfter": self._key + position} if position else {}
        while True:
            reply = self._page("", MaxKeys=size, **paging)
            page = [
                _object_info(each["Key"][len(self._key) :], each)
                for each in reply.get("Contents", [])
            ]
            for info in page:
                if info.path <= position and position:
                    raise _UnorderedError("the server lists keys out of order")
                position = info.path
            within = [info for info in page if keys.last is None or info.path <= keys.last]
            if len(within) < len(page) or not reply.get("IsTruncated"):
                yield within, None
                return
            yield page, position
            paging = {"ContinuationToken": reply["NextContinuationToken"]}
            if folder := skipped(position):
                position = max(folder + LAST_CHARACTER, position)
                paging = {"StartAfter": self._key + position}

    def _folder(self, prefix: str) -> Folder:
        folder, start = ListedFolder(prefix), len(self._key + prefix)
        for page in self._pages(prefix, Delimiter="/"):
            folder.subfolders.update(
                each["Prefix"][start:-1] for each in page.get("CommonPrefixes", [])
            )
            for details in page.get("Contents", []):
                if name := details["Key"][start:]:
                    folder.add(_object_info(prefix + name, details))
        return folder.close()

    def _first_object(self, prefix: str) -> Details | None:
        try:
            # A page may be empty though keys follow, as after many deletions.
            pages = self._pages(prefix, MaxKeys=1)
            return next((details for page in pages for details in page.get("Contents", [])), None)
        except FileNotFoundError:
            return None

    def _pages(self, prefix: str, **request: str | int) -> Iterator[Details]:
        yield (page := self._page(prefix, **request))
        while page.get("IsTruncated"):
            token = page["NextContinuationToken"]
            yield (page := self._page(prefix, ContinuationToken=token, **request))

    def _page(self, prefix: str, **paging: str | int) -> Details:
        request = {"Bucket": self._bucket, "Prefix": self._key + prefix, **paging}
        return with_retries(lambda: self._client.call_s3("list_objects_v2", **request))


class _Tree:
    """The folders that some keys lie in, and those above them."""

    def __init__(self, enters: Enters) -> None:
        self.folders: dict[str, ListedFolder] = {}
        self.stores: set[str] = set()
        self._enters = functools.cache(enters)

    def add(self, files: Sequence[FileInfo]) -> None:
        for info in files:
            parent, slash, name = info.path.rpartition("/")
            folder = self._folder(parent + slash)
            if name == STORE_MARKER:
                self.stores.add(folder.prefix)
            elif name:
                folder.add(info)

    def skipped(self, path: str) -> str | None:
        """Return the first folder on the way to a path that is hidden, not meant, or a store."""
        if "" in self.stores:
            return LAST_CHARACTER
        prefix = ""
        for name in path.split("/")[:-1]:
            prefix += name + "/"
            if is_hidden_folder(name) or prefix in self.stores or not self._enters(prefix):
                return prefix
        return None

    def _folder(self, prefix: str) -> ListedFolder:
        if prefix not in self.folders:
            self.folders[prefix] = ListedFolder(prefix)
            if prefix:
                parent, slash, name = prefix[:-1].rpartition("/")
                self._folder(parent + slash).subfolders.add(name)
        return self.folders[prefix]


def split_range(keys: KeyRange, before: Sequence[str]) -> list[KeyRange]:
    """Cut a range into several, guessing its keys from those just before it.

    After `r0000` to `r0249` it cuts at `r03`, `r04`, ..., `r1`, `r2`, ...: each range is about
    as wide as the one seen or wider, and one that is too full is cut again in its turn. A bad guess
    costs a request for each empty range, and never a key.
    """
    varies_from = len(os.path.commonprefix([before[0], keys.after]))  # noqa: RUF071
    alphabet = sorted(
        {letter for key in before for letter in key[varies_from:] if letter.isalnum()}
    )
    places = range(min(varies_from, len(keys.after) - 1), max(varies_from - 4, -1), -1)
    cuts = [
        keys.after[:place] + letter
        for place in places
        for letter in alphabet
        if letter > keys.after[place]
    ]
    cuts = [cut for cut in cuts if keys.last is None or cut < keys.last]
    cuts = cuts[:: max(-(-len(cuts) // MOST_RANGES_AT_ONCE), 1)]
    return list(map(KeyRange, [keys.after, *cuts], [*cuts, keys.last]))


def _object_info(path: str, details: Details) -> FileInfo:
    # S3 keeps whole seconds. The digits below them come from the ETag, so that an object
    # that is replaced within the same second still shows as changed.
    tag = zlib.crc32(details.get("ETag", "").encode()) % 10**9
    return FileInfo(path, details["Size"], int(details["LastModified"].timestamp()) * 10**9 + tag)
