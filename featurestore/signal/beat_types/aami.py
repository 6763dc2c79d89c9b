"""The classes of ANSI/AAMI EC57 (as in de Chazal 2004), less that of fusion beats."""

BEAT_TYPES = ("N", "S", "V", "Q")
"""A beat's type is its place here. Q is a paced beat, or one that can't be read."""

NORMAL, SUPRAVENTRICULAR, VENTRICULAR, UNKNOWN = range(len(BEAT_TYPES))
