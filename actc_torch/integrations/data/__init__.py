"""Dividing a framework's data among processes that may hold the same data, or each their own.

`division.py` says who takes which examples, and how long an epoch is. `epochs.py` makes all loaders
end together. `loaders.py` looks at a loader's data. None of them imports a framework.
"""
