"""History, compaction, vacuum and verification."""
