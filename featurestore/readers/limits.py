"""Bounds on what is read, far above real use, so that a damaged file can't exhaust a worker."""

MEBIBYTE = 2**20
GIBIBYTE = 2**30

# A MIMIC stay of 50,000 segments has a header of about 1 MB.
MOST_HEADER_BYTES = 16 * MEBIBYTE
# Body-surface maps have 352 leads.
MOST_CHANNELS = 4096
# For formats that are read whole. A day of 12 leads at 200 Hz is 1.3 GB of text.
MOST_LOADED_BYTES = 4 * GIBIBYTE
# Below 20 Hz a QRS complex falls between two samples; research amplifiers reach 32 kHz.
LOWEST_RATE_HZ = 20.0
HIGHEST_RATE_HZ = 100_000.0
RATE_RANGE = f"{LOWEST_RATE_HZ:g} to {HIGHEST_RATE_HZ:,g} Hz"
# Gaps included. Patch monitors are worn for up to 30 days.
LONGEST_DURATION_DAYS = 366
