"""`leads`: the median beat of each lead, and its waves."""
