"""The columns of `rhythm`, a module for each family."""
