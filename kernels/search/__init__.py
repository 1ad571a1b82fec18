"""Exact nearest neighbours.

Start with `links`, which defines what every search takes and gives, and then `index`, which chooses among them:

- `line_search`, for one dimension, sorts the donors.
- `tree_search`, for few dimensions, walks the k-d tree of `tree_build`, with one query or with a packet of them.
- `block_search`, for many dimensions, screens pairs in bulk with 16-bit arithmetic.

`sites` collapses identical points beforehand. Where that cannot be done, `coincident` links them in `bundles`.
`kmeans` makes the strata within which vector matching searches, and `ties` draws the donors of imputation.

Three habits of these kernels are for speed alone. An index is wrapped in `np.uint32` or `np.uint64` to tell Numba that
it is not negative, which saves a test. `prefetch` asks for memory that will be read soon, and changes no value. And a
comparison is added to a counter as 0 or 1 where an `if` would be too hard for the processor to predict.
"""
