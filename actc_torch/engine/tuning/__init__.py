"""The tuner, which fits the options to the links and the batch sizes to the machines."""
