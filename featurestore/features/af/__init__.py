"""`af`: the 30 features of Bin and others, among which are the 20 of Boscarino and others."""
