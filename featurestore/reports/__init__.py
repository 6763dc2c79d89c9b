"""Plots of recordings, and the HTML report."""
