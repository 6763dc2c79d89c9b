"""Beat shapes: the dominant beat's template, its fiducial points, and what it leaves over."""
