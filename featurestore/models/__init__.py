"""Splits, learners, voting, metrics, the registry and export."""
