"""Moved to format/tombstones.py."""

from featurestore.store.format.tombstones import *  # noqa: F403
