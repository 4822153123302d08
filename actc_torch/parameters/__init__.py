"""Flat views of a model's tensors."""
