"""Arrays in, arrays out: filters, beat detectors and wave searches, compiled by Numba."""
