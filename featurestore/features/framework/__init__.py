"""What every feature set builds on: its declaration, the segment, and the runner."""
