"""Fitting a job to its links and machines: the measurements, the cost model and the choice."""
