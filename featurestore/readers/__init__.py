"""Files to recordings, and label files to tables. One module a format."""
