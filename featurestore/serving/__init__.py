"""The HTTP service behind `featurestore serve`. It calls `api/` alone."""
