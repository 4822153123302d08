"""Bytes between agents."""
