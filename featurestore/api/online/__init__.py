"""A store that is kept open, to answer one request after another: what `serve` calls."""
