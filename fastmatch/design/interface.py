"""What every design offers to the stages after it."""

from typing import Protocol

from fastmatch.arrays import Array
from fastmatch.design.scores.scored import ScoredCohort


class Design(Protocol):
    @property
    def scored(self) -> ScoredCohort: ...

    @property
    def weights(self) -> Array:
        """Each unit's weight in its arm's mean."""

    @property
    def target_count(self) -> int: ...

    @property
    def dropped(self) -> dict[str, int]:
        """For each reason, the units that the effects do not describe."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...
