"""Where recordings are: folders, buckets, their listing and their bytes."""
