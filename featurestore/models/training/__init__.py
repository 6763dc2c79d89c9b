"""Planning, fitting and storing a model version."""
