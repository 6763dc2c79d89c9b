"""Our own feature set: what a cardiologist reads from a rhythm analysis."""
