"""Plan what is missing, map it over a Dask bag, and commit the result."""
