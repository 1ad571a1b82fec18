"""How a cohort's units are cut into partitions, and which teams those form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TYPE_CHECKING

from fastmatch.distributed.team_tasks import Source, TeamResults, run_by_team
from fastmatch.distributed.teams import Team

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False)
class Layout:
    """The partitions of some units on a cluster. One that has no units keeps its number, but is in no team."""

    client: "Client"
    edges: list[int]  # the first row of each partition, and then the number of rows
    teams: list[Team]

    @classmethod
    def of(cls, client: "Client", sizes: Sequence[int], teams: list[Team]) -> "Layout":
        """Partitions with these numbers of rows. The empty ones are taken out of the teams."""
        teams = [team._replace(members=[member for member in team.members if sizes[member]]) for team in teams]
        return cls(client, list(accumulate(sizes, initial=0)), [team for team in teams if team.members])

    def rows(self, partition: int) -> slice:
        return slice(self.edges[partition], self.edges[partition + 1])

    def first_row(self, partition: int) -> int:
        return self.edges[partition]

    def with_teams(self, teams: list[Team]) -> "Layout":
        return replace(self, teams=teams)

    def run(self, function: Callable[..., object], *sources: Source) -> TeamResults:
        """Set `function` running for every partition that has units, with an argument from each source."""
        return run_by_team(self.client, self.teams, function, *sources)
