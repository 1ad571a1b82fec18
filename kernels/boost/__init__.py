"""The booster's trees, grown on byte-sized bins. `fastmatch/learners/booster.py` derives the method.

Many indices here are cast to an unsigned type. That tells Numba that they cannot be negative, and saves it a test.
"""
