"""Delineation: the onset, peak and offset of each wave."""
