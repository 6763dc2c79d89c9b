"""Runs partitions on Dask, under supervision. Knows nothing of ECG."""
