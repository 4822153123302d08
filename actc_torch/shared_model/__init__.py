"""The shared-model recursion, for links that carry less than a few bits per parameter and step.

Read `equations.py` first. `plan.py` says who sends what and when, and `state.py` holds an agent's
buffers and connects them to its parameters.
"""
