"""Predictions, their explanations, and export to ONNX."""
