"""Arrays in, arrays out: filters, QRS detection, delineation and a simulator."""
