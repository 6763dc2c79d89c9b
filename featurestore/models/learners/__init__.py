"""The learning algorithms, behind one interface: rows and class codes in, probabilities out."""
