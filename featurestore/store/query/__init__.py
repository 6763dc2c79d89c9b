"""SQL on a snapshot."""
