"""`hrv`: the 24 indices of heart rate variability in Ivora's thesis."""
