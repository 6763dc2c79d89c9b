"""Tables as people and devices write them: text, numbers, times and headers."""
