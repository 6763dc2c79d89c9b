"""From a store's path or address to its storage."""

import os
import re

from featurestore.errors import UsageError
from featurestore.store.io.folder import FolderStorage
from featurestore.store.io.s3 import BucketStorage
from featurestore.store.io.storage import Storage, check_utf8

CREDENTIALS = re.compile(r"[^/]*(@|:.*@)")


def storage_at(root: str) -> Storage:
    """Return the storage for a folder or an `s3://` address."""
    scheme, separator, rest = root.partition("://")
    root = root if separator else os.path.abspath(root)
    check_utf8(root, "keep the store at a path that is")
    if not separator:
        return FolderStorage(root)
    if scheme != "s3":
        raise UsageError(f"A store can't be at a {scheme}:// address; use a folder or s3://.")
    if CREDENTIALS.match(rest):
        raise UsageError(
            "A store's address can't hold credentials; "
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
        )
    return BucketStorage(root)
