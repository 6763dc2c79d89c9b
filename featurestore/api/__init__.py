"""The public names: thin, and quick to import because they load the layers below on first use."""
