"""Runs one row pass on the partitions.

Each partition's matrix, and its rows of each input, go through the pass block by block, as in memory. That gives the
partition's merged result and its rows of each output. The caller merges the partitions' results in order.
"""

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import dask
import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import Pass
from fastmatch.distributed.array import DistributedArray, Vector, reader_of, ready_for_kernels
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.scheduling import compute, current_client, gather, start_tasks
from fastmatch.distributed.team_tasks import Reader, Source, TeamResults, TeamTask, calling, listing, run_by_team
from fastmatch.distributed.teams import Team, each_alone
from fastmatch_kernels.threads import SERIAL, Workers

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

# Partitions run in batches that send and receive about this many bytes of vectors. The caller and the scheduler each
# hold a few copies of those, so larger batches take more memory. Smaller ones leave the workers idle more often.
_BATCH_BYTES = 64 << 20

# However large its vectors, a batch has this many tasks for each thread of a cluster, so that all are kept busy.
_FEWEST_TASKS_PER_THREAD = 2


class StoredMatrices(NamedTuple):
    """Each partition's matrix, where a cluster's workers hold it."""

    layout: Layout
    reader: Source


# The matrices are either stored, or made anew for each pass by a Dask task for each partition.
Matrices: TypeAlias = "StoredMatrices | dict[int, Delayed]"


class _OutputShape(NamedTuple):
    row_shape: tuple[int, ...]
    dtype: np.dtype[Any]


class PartitionedPass:
    """A row pass over partitions. `edges` has the first row of each, and then the number of rows."""

    def __init__(
        self,
        row_pass: Pass,
        edges: list[int],
        matrices: Matrices,
        inputs: tuple[Vector, ...],
        outputs: tuple[Vector, ...],
    ) -> None:
        self._merge = row_pass.merge
        self._edges = edges
        self._matrices = matrices
        self._inputs = inputs
        self._outputs = outputs
        output_shapes = [_OutputShape(output.shape[1:], output.dtype) for output in outputs]
        self._run_partition = functools.partial(_run_partition, row_pass, output_shapes)
        if isinstance(matrices, StoredMatrices):
            self._client = matrices.layout.client
            self._teams = matrices.layout.teams
        else:  # A team's task would need all its members' matrices at once, and they may not fit.
            self._client = current_client()
            self._teams = [Team(None, [partition]) for partition in matrices]
        self._partitions = sorted(partition for team in self._teams for partition in team.members)

    def run(self, workers: Workers) -> Any:
        """Fill the outputs, which are all on the workers or all in the caller, and return the merged result."""
        if distributed_outputs := [output for output in self._outputs if isinstance(output, DistributedArray)]:
            return self._merged(self._run_leaving_outputs(distributed_outputs), workers)
        outputs = [np.asarray(output) for output in self._outputs]
        return self._merged(self._run_fetching_outputs(outputs, workers.threads), workers)

    def _merged(self, arrivals: Iterable[dict[int, object]], workers: Workers) -> Any:
        """Merge the results in the partitions' order, whatever the order in which they arrive."""
        total = None
        merged_count = 0
        unmerged: dict[int, object] = {}
        for results in arrivals:
            unmerged |= results
            while unmerged and self._partitions[merged_count] in unmerged:
                result = unmerged.pop(self._partitions[merged_count])
                total = self._merge(total, result) if merged_count else result
                merged_count += 1
            workers.report(merged_count + len(unmerged), len(self._partitions))
        return total

    def _run_leaving_outputs(self, outputs: list[DistributedArray]) -> Iterator[dict[int, object]]:
        """The results, a team at a time. The outputs stay where they were made, so all the tasks can start at once."""
        client = outputs[0].layout.client
        started = self._start_tasks(client, self._teams)
        for item, output in enumerate(outputs, 1):
            output.layout = Layout(client, self._edges, self._teams)
            output.fill(started, item)
        for future in started.map(operator.itemgetter(0)).futures:
            yield gather(client, [future])[0]

    def _run_fetching_outputs(self, outputs: list[Array], threads: int) -> Iterator[dict[int, object]]:
        """The results, a batch at a time. The outputs come back to the caller with them."""
        for teams in self._batches(threads):
            if self._client is None:
                by_team = compute(self._delayed_tasks(teams), threads)
            else:
                by_team = gather(self._client, self._start_tasks(self._client, teams).futures)
            results = {}
            for by_partition in by_team:
                for partition, (result, *output_rows) in by_partition.items():
                    results[partition] = result
                    for output, values in zip(outputs, output_rows, strict=True):
                        output[self._rows(partition)] = values
            yield results

    def _batches(self, local_threads: int) -> list[list[Team]]:
        """All the teams at once, unless too much would travel between the caller and the tasks."""
        vectors = self._inputs + self._outputs
        bytes_moved = sum(vector.nbytes for vector in vectors if not isinstance(vector, DistributedArray))
        if bytes_moved <= _BATCH_BYTES:
            return [self._teams]
        fewest_tasks = local_threads
        if self._client is not None:
            fewest_tasks = _FEWEST_TASKS_PER_THREAD * sum(self._client.nthreads().values())
        batch_size = max(len(self._partitions) * _BATCH_BYTES // bytes_moved, fewest_tasks, 1)
        teams = sorted(each_alone(self._teams), key=lambda team: team.members)
        return [teams[first : first + batch_size] for first in range(0, len(teams), batch_size)]

    def _start_tasks(self, client: "Client", teams: list[Team]) -> TeamResults:
        if isinstance(self._matrices, StoredMatrices):
            return run_by_team(client, teams, self._run_partition, self._matrices.reader, self._inputs_reader)
        return TeamResults(client, teams, start_tasks(client, self._delayed_tasks(teams)))

    def _delayed_tasks(self, teams: list[Team]) -> "list[Delayed]":
        """For teams of one partition, whose matrix is not stored."""
        assert isinstance(self._matrices, dict)
        tasks = []
        for team in teams:
            [partition] = team.members
            dependencies: list[Future] = []
            inputs_reader = self._inputs_reader(partition, dependencies)
            task = TeamTask({partition: calling(self._run_partition, operator.itemgetter(-1), inputs_reader)})
            tasks.append(dask.delayed(task)(*dependencies, self._matrices[partition]))
        return tasks

    def _inputs_reader(self, partition: int, dependencies: "list[Future]") -> Reader:
        """The source of a list of the partition's rows of each input."""
        return listing(*(reader_of(vector, self._rows(partition), dependencies) for vector in self._inputs))

    def _rows(self, partition: int) -> slice:
        return slice(self._edges[partition], self._edges[partition + 1])


def _run_partition(
    row_pass: Pass, output_shapes: list[_OutputShape], matrix: Array, inputs: list[Array]
) -> tuple[object, ...]:
    """The pass's result for one partition, and then the partition's rows of each output."""
    outputs = [np.empty((len(matrix), *row_shape), dtype) for row_shape, dtype in output_shapes]
    with np.errstate(all="ignore"):
        return row_pass.run_blocks(ready_for_kernels(matrix), (*inputs, *outputs), SERIAL), *outputs
