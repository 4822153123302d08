"""Choosing options by arithmetic alone, for the tuner, a bit budget and `actc plan`.

Every agent works out the same choice from the same numbers, so there is only arithmetic here that
all processors round alike. `chooser.py` is the entry point.
"""
