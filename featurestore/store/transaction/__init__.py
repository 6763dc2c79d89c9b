"""From a change to a published version."""
