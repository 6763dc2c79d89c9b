"""Users' own feature sets."""
