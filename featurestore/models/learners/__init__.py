"""The learning algorithms, behind one interface: rows and targets in, an estimator out."""
