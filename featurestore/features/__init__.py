"""Recordings to Arrow rows. One module a feature set."""
