"""Matching without replacement, which gives each target a set of donors of its own. Start at `assign.py`."""
