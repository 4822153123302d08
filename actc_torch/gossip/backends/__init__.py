"""The arithmetic of a round, in plain torch, in Numba and in Triton, behind one interface.

`base.py` has the interface and its equations, and `selection.py` chooses among the three. A
recursion says what to compute, with the records of `operands.py`. No backend knows a recursion.
"""
