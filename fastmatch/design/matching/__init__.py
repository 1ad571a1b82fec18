"""Matching: finds each target's nearest donors in every other arm.

A *target* is a unit whose outcomes under all the arms are wanted, and a *donor* is a unit that lends its outcome to a
target. `layout.py` places the units, `donors.py` searches, and `matches.py` holds the result.
"""
