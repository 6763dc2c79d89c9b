"""Moved to transaction/scrub.py."""

from featurestore.store.transaction.scrub import *  # noqa: F403
