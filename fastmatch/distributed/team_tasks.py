"""Calls a function for every member of some teams, as one task for each team.

A task's *dependencies* are the futures that it waits for. What a member needs may be a small part of one of them, or
pieces of several, or arithmetic that has not yet been done. So a task is not handed its members' arguments. It is
handed a *reader* for each: a function that makes the argument from the results of the dependencies. A *source* is what
the caller asks for those readers. Given a member, it adds the futures that are needed to the task's dependencies, and
returns the reader.

With `local` the results of an earlier step, this starts `settle(local result, box)` for each box:

    run_by_team(client, teams, settle, local.reader, given(boxes.__getitem__))
"""

import functools
import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from fastmatch.distributed.scheduling import ALLOW_LARGE_GRAPHS, dask_settings, gather
from fastmatch.distributed.teams import Team

if TYPE_CHECKING:
    from distributed import Client, Future

Reader: TypeAlias = Callable[[Sequence[Any]], Any]
Source: TypeAlias = "Callable[[int, list[Future]], Reader]"


@dataclass(frozen=True, eq=False)
class TeamResults:
    """A result for each member, left on the workers. Each team's future gives a dict of them, keyed by member."""

    client: "Client"
    teams: list[Team]
    futures: "list[Future]"

    @functools.cached_property
    def _future_by_member(self) -> "dict[int, Future]":
        pairs = zip(self.teams, self.futures, strict=True)
        return {member: future for team, future in pairs for member in team.members}

    def reader(self, member: int, dependencies: "list[Future]") -> Reader:
        """This method is the source of each member's own result."""
        return calling(operator.itemgetter(member), future_reader(self._future_by_member[member], dependencies))

    def of_others(self, others_of: Callable[[int], Iterable[int]]) -> Source:
        """The source of a list of the results of some other members."""
        return lambda member, dependencies: listing(*(self.reader(other, dependencies) for other in others_of(member)))

    def map(self, function: Callable[[Any], object]) -> "TeamResults":
        """A function of each result. It is worked out where the result is, so that only its value need travel."""
        return run_by_team(self.client, self.teams, function, self.reader)

    def fetch(self) -> dict[int, Any]:
        """Wait for the results, and bring them to the caller in the order of the members."""
        results = {member: result for team in gather(self.client, self.futures) for member, result in team.items()}
        return {member: results[member] for member in sorted(results)}


class TeamTask:
    """Gives what each member's reader makes. It is an object so that Dask neither hashes nor searches their arrays."""

    def __init__(self, readers: dict[int, Reader]) -> None:
        self._readers = readers

    def __call__(self, *results: object) -> dict[int, object]:
        return {member: reader(results) for member, reader in self._readers.items()}


def run_by_team(client: "Client", teams: list[Team], function: Callable[..., object], *sources: Source) -> TeamResults:
    """Set `function` running for every member, with an argument from each source."""
    futures = []
    for team in teams:
        dependencies: list[Future] = []
        readers = {
            member: calling(function, *(source(member, dependencies) for source in sources)) for member in team.members
        }
        futures.append(submit_near(client, team.worker, TeamTask(readers), dependencies))
    return TeamResults(client, teams, futures)


def submit_near(
    client: "Client", worker: str | None, task: Callable[..., object], dependencies: "Sequence[Future]"
) -> "Future":
    """Run a task on this worker, or on another if that one is lost or far behind."""
    with dask_settings(ALLOW_LARGE_GRAPHS):
        return client.submit(task, *dependencies, key=f"fastmatch-{uuid.uuid4().hex}", **near(worker))


def near(worker: str | None) -> dict[str, object]:
    """The keywords with which a client prefers this worker."""
    return {} if worker is None else {"workers": [worker], "allow_other_workers": True}


def given(value_of: Callable[[int], object]) -> Source:
    """The source of values that the caller has. Each travels inside its member's task."""
    return lambda member, dependencies: constant(value_of(member))


def member_number(member: int, dependencies: "list[Future]") -> Reader:
    """The source of each member's own number."""
    return constant(member)


def constant(value: object) -> Reader:
    return functools.partial(_read_constant, value)


def calling(function: Callable[..., object], *readers: Reader) -> Reader:
    """A reader that calls the function, with an argument from each of these readers."""
    return functools.partial(_read_and_call, function, readers)


def listing(*readers: Reader) -> Reader:
    """A reader of the list of what these readers make."""
    return functools.partial(_read_each, readers)


def future_reader(future: "Future", dependencies: "list[Future]") -> Reader:
    """A reader of the future's result. The future is added to the dependencies, unless it is already there."""
    for position in reversed(range(len(dependencies))):  # Consecutive members tend to need the same futures.
        if dependencies[position] is future:
            return operator.itemgetter(position)
    dependencies.append(future)
    return operator.itemgetter(len(dependencies) - 1)


def _read_constant(value: object, results: Sequence[object]) -> object:
    return value


def _read_each(readers: Sequence[Reader], results: Sequence[object]) -> list[object]:
    return [reader(results) for reader in readers]


def _read_and_call(function: Callable[..., object], readers: Sequence[Reader], results: Sequence[object]) -> object:
    return function(*_read_each(readers, results))
