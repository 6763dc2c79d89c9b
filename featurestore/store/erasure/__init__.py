"""Erasing a subject or a recording from every version."""
