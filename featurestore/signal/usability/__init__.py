"""Where a signal holds no ECG that can be measured, and why."""
