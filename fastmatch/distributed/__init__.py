"""Everything that knows of Dask.

A Dask table is cut into *partitions* of consecutive rows. Dask runs *tasks* on them, either on threads of this process
or on the *workers* of a cluster. The *caller* is the process that called fastmatch, and a *future* is its handle on a
task's result that is stored on a worker.

This folder implements three interfaces of `fastmatch.data`, so that the statistics run unchanged: the table
(`table.py`), the rows of the covariate matrix (`passes.py`), and vectors with a value for each unit (`array.py`).

On a cluster, each partition is read once if the workers have room to keep it (`worker_scans.py`). The partitions on a
worker then form *teams* (`teams.py`), and every later step is one task for each team (`team_tasks.py`).

Arrays travel to the workers inside small callable objects. Dask would hash, and search for its own keys, any array,
list or tuple that was an argument of a task, but it leaves an object alone.
"""
