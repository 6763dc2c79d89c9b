"""Job files, retraining and the schedule."""
