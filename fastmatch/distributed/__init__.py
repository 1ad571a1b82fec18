"""The cohort's row passes, on a Dask table."""
