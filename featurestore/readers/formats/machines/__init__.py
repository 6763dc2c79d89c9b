"""The files of ECG machines and recorders, which are told apart by their content."""
