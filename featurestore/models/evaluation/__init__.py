"""Evaluation, comparison, the promotion gate and drift."""
