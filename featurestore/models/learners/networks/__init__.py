"""Linear models and neural networks."""
