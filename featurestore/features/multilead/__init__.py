"""`multilead`: global intervals, axes, and the criteria that need several leads."""
