"""Choosing options: by arithmetic for a bit budget and `actc plan`, and by timing in the tuner."""
