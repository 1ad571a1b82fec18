"""The options of the scores, and of the cut that keeps only the units whose scores overlap."""

from numbers import Real
from typing import NamedTuple

from fastmatch.design.scores.learned import check_learner
from fastmatch.errors import InputError
from fastmatch.input_types import Scores
from fastmatch.options import flag


class ScoreOptions(NamedTuple):
    """The keyword arguments of `fastmatch.match` and `fastmatch.weight` that concern the scores."""

    scores: Scores = None
    cross_fit: bool = False
    common_support: bool = False
    trim: float | bool | None = None

    @property
    def drops_units(self) -> bool:
        """Whether units are to be cut for their scores."""
        return bool(self.trim or self.common_support)

    def checked(self) -> "ScoreOptions":
        """The same options, once each is known to be valid and to apply."""
        flag("common_support", self.common_support)
        if self.trim is not None and self.trim is not False:
            self._check_trim(self.trim)
        check_learner(self.scores, self.cross_fit)
        return self

    def _check_trim(self, trim: object) -> None:
        if trim is not True and not (isinstance(trim, Real) and 0 < float(trim) < 0.5):
            raise InputError(f"trim must be True, or the least probability of any arm, such as 0.05; got {trim!r}.")
        if self.common_support:
            raise InputError("trim= and common_support=True are two rules for the same cut. Choose one.")
