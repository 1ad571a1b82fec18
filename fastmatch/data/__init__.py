"""The user's input, checked and turned into a `Cohort`: a code for each unit's arm, and a matrix of covariates.

`build.read_cohort` is the way in. It opens the table (`tables/`), looks once at every row (`scan.py`), and checks and
encodes what it saw (`assemble.py`). The statistics then reach the units through `rows.py` and `vectors.py`.
"""
