"""Versioned tables and SQL over them. Knows nothing of ECG or Dask."""
