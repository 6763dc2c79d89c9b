"""`nn`: heart rate variability from normal-to-normal intervals."""
