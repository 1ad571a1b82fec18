"""The exact nearest-neighbour search on the workers of a Dask cluster.

`nearest` runs it: `boxes` cuts the space up, `shuffle` moves each unit to its box, and `settling` finds the neighbours,
across the boxes' sides too. The links stay in the boxes, where `network` sums along them.
"""
