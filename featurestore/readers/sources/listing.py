"""The old place of `readers.listing`."""

from featurestore.readers.listing import Listing, find_entry

__all__ = ["Listing", "find_entry"]
