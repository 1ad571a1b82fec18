"""Teams share the work evenly, and move little."""

import numpy as np
import pytest

from fastmatch.distributed.capacity import Capacity
from fastmatch.distributed.teams import Team, form_teams, smaller_teams

TWO = {"a": Capacity(1, 2 * 10**9, 0), "b": Capacity(1, 2 * 10**9, 0)}


def test_partitions_stay_where_they_are_unless_a_worker_has_too_many():
    sizes = dict.fromkeys(range(6), 1000)
    assert form_teams(sizes, dict(enumerate("ababba")), TWO) == [Team("a", [0, 2, 5]), Team("b", [1, 3, 4])]
    assert form_teams(sizes, dict(enumerate("aaaaab")), TWO) == [Team("a", [0, 1, 2]), Team("b", [3, 4, 5])]
    assert form_teams(sizes, dict(enumerate("xxxbbb")), TWO) == [Team("a", [0, 1, 2]), Team("b", [3, 4, 5])]


@pytest.mark.parametrize(
    ("worker", "width", "members"),
    [
        (Capacity(1, 0, 0), 1, 8),
        (Capacity(2, 0, 0), 1, 4),
        (Capacity(1, 500 * 10**6, 0), 1, 2),
        (Capacity(1, 0, 0), 400, 1),
    ],
)
def test_a_team_is_limited_by_threads_memory_and_width(worker, width, members):
    teams = form_teams(dict.fromkeys(range(8), 250_000), {}, {"a": worker}, width)
    assert {len(team.members) for team in teams} == {members}


@pytest.mark.parametrize("seed", range(20))
def test_every_member_is_in_one_team_and_no_worker_is_overloaded(seed):
    rng = np.random.default_rng(seed)
    workers = {address: Capacity(int(rng.integers(1, 4)), 10**8, 0) for address in "abc"[: seed % 4]}
    sizes = dict(enumerate((rng.lognormal(10, 2, 30).astype(int) * rng.integers(0, 2, 30) * (seed > 1)).tolist()))
    teams = form_teams(sizes, dict(enumerate(rng.choice(list("aab"), 30).tolist())), workers)
    for grouping in (teams, smaller_teams(teams, sizes, 1000)):
        assert sorted(member for team in grouping for member in team.members) == list(sizes)
    threads = sum(worker.threads for worker in workers.values())
    for address, worker in workers.items():
        units = sum(sizes[member] for team in teams if team.worker == address for member in team.members)
        assert units <= sum(sizes.values()) * worker.threads / threads + max(sizes.values())
