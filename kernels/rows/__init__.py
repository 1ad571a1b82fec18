"""Sums and maps over one block of rows, from which `fastmatch.data.rows` makes passes over a whole cohort.

Throughout, x holds the covariates, with a row for each unit, and d is a unit's regressors: 1, then x − center. Start
with `tiles.py`, which explains how the kernels here go through a block.
"""
