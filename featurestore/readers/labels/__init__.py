"""Label files as tables, matched to recordings."""
