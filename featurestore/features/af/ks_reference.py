"""The distribution of RR(i)/RR(i−1) in AF, as tools/fit_ks_reference.py prints it.

Boscarino's own isn't published. This is a generalised logistic distribution, fitted to the first
nine recordings labelled AF in our part of the PhysioNet/CinC Challenge 2017 training set. Leave
them out when scoring a model that uses the test.
"""

RECORDS = ("A00004", "A00005", "A00009", "A00015", "A00027", "A00067", "A00071", "A00087", "A00101")
SHAPE = 6.1586
LOCATION = 0.5623
SCALE = 0.1955
N_RATIOS = 444
