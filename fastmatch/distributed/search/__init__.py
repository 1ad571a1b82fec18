"""Matching on the workers of a Dask cluster: the search, the design that it gives, and its estimator."""
