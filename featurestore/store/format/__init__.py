"""The store's files: manifests, Parquet and the Delta log."""
