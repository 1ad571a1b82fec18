"""Decides which partitions share a task, and on which worker.

Every task costs the scheduler some milliseconds, which is more than most steps of an analysis spend on a partition. So
the partitions that lie on one worker form *teams*, and each step is one task for each team. The boxes of a search form
teams in the same way. A partition or a box is a *member* of its team, and is known by its number.

The members are still worked on one by one, and their results are merged in the order of their numbers. So the teams
decide only where the work is done, and cannot change an answer, even by rounding.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fastmatch.distributed.capacity import Capacity

# A team has about this many units at most, and this many covariate values. Larger teams would mean fewer tasks, but a
# task that has started cannot be cancelled or shared.
_MOST_UNITS = 2_000_000
_MOST_VALUES = 100_000_000

# A thread must have this much memory for each unit of a team. A task holds about a tenth of it, as vectors.
_MEMORY_BYTES_PER_UNIT = 1_000


class Team(NamedTuple):
    worker: str | None  # the address at which its tasks should run, or None to let Dask choose
    members: list[int]


def form_teams(
    sizes: Mapping[int, int], homes: Mapping[int, str], workers: Mapping[str, Capacity], width: int = 1
) -> list[Team]:
    """Teams that give every thread about as many units. `sizes` has each member's number of units, of `width` values.

    `homes` has the worker that already holds a member's data, if there is one.
    """
    if not workers:
        return [Team(None, [member]) for member in sizes]
    teams = []
    for address, members in _share_among_workers(sizes, homes, workers).items():
        threads = workers[address].threads
        units = sum(sizes[member] for member in members)
        teams_per_thread = math.ceil(units / threads / most_units_in_task(workers[address], width))
        teams += _split(Team(address, members), sizes, threads * teams_per_thread)
    return teams


def most_units_in_task(worker: Capacity, width: int = 1) -> float:
    """The size of the largest team that suits this worker, if each unit has `width` values."""
    memory_per_thread = worker.memory_bytes / worker.threads or math.inf
    return min(_MOST_UNITS, _MOST_VALUES / width, memory_per_thread / _MEMORY_BYTES_PER_UNIT)


def smaller_teams(teams: list[Team], sizes: Mapping[int, int], most_units: int) -> list[Team]:
    """The same members on the same workers, in teams of about `most_units` at most."""
    return [
        part
        for team in teams
        for part in _split(team, sizes, math.ceil(sum(sizes[member] for member in team.members) / most_units))
    ]


def each_alone(teams: list[Team]) -> list[Team]:
    """The same members on the same workers, each as a team of its own."""
    return [Team(team.worker, [member]) for team in teams for member in team.members]


def _share_among_workers(
    sizes: Mapping[int, int], homes: Mapping[int, str], workers: Mapping[str, Capacity]
) -> dict[str, list[int]]:
    """Each worker's members. One leaves its home only if most of it would lie beyond that worker's fair share."""
    fair_units_per_thread = sum(sizes.values()) / sum(worker.threads for worker in workers.values())
    members: dict[str, list[int]] = {address: [] for address in workers}
    units = dict.fromkeys(workers, 0)

    def assign(member: int, address: str) -> None:
        members[address].append(member)
        units[address] += sizes[member]

    def has_room(member: int, address: str) -> bool:
        fair_units = fair_units_per_thread * workers[address].threads
        return not units[address] or units[address] + sizes[member] / 2 <= fair_units

    homeless = []
    for member in sorted(sizes, key=lambda member: -sizes[member]):  # The small ones come last, to even things out.
        if homes.get(member) in workers and has_room(member, homes[member]):
            assign(member, homes[member])
        else:
            homeless.append(member)
    for member in homeless:
        assign(member, min(workers, key=lambda address: units[address] / workers[address].threads))
    return {address: sorted(numbers) for address, numbers in members.items()}


def _split(team: Team, sizes: Mapping[int, int], parts: int) -> list[Team]:
    """At most `parts` teams of about equal size. Each member joins the part in which its middle unit falls."""
    units = sum(sizes[member] for member in team.members)
    members_by_part: dict[int, list[int]] = {}
    units_before = 0
    for member in team.members:
        part = min(int(parts * (units_before + sizes[member] / 2) / max(units, 1)), parts - 1)
        members_by_part.setdefault(part, []).append(member)
        units_before += sizes[member]
    return [Team(team.worker, members) for members in members_by_part.values()]
