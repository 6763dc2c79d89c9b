"""Several leads together: the median beat, its global fiducial points, and vectors."""
