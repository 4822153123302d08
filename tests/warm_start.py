"""Imported once by the tests' fork server, so that no agent pays for these imports."""

import gc

import pytest  # noqa: F401

import experiments.warm_start  # noqa: F401

gc.freeze()
