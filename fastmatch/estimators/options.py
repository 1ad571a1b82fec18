"""The options of an estimator, checked against each other."""

from typing import Any, NamedTuple

from fastmatch.errors import InputError
from fastmatch.estimators.corrections.models import check_correction
from fastmatch.limits import MOST_MATCHES
from fastmatch.options import choice, flag, whole_number

VARIANCES = ("joint", "sample", "homoskedastic", "estimated-scores", "published", "randomization")
PAPERS = ("published", "randomization")


class EstimateOptions(NamedTuple):
    correction: Any = "auto"
    variance: str = "joint"
    variance_matches: int | None = None
    residuals: bool | None = None

    @property
    def model(self) -> Any:
        """The paper's variances keep the paper's correction."""
        return "linear" if self.variance in PAPERS and self.is_auto else self.correction

    @property
    def is_auto(self) -> bool:
        return isinstance(self.correction, str) and self.correction == "auto"

    @property
    def one_sigma(self) -> bool:
        """Whether σ² is taken to be the same for every unit."""
        return self.variance == "homoskedastic" or self.variance_matches == 0

    def checked(self, by: Any = None, clusters: Any = None, outcome_covariates: Any = None) -> "EstimateOptions":
        check_correction(self.correction)
        choice("variance", self.variance, VARIANCES)
        neighbours, residuals = self.variance_matches, self.residuals
        if neighbours is not None:
            neighbours = whole_number("variance_matches", neighbours, MOST_MATCHES, int(self.variance != "sample"))
        if self.variance == "estimated-scores" and self.correction is not None:
            raise InputError(
                "variance='estimated-scores' is derived for the uncorrected estimate, so pass correction=None. "
                "A correction takes out the imbalance that it allows for; with one, use variance='joint'."
            )
        if self.one_sigma and (neighbours or residuals is not None):
            raise InputError(
                "One σ² for all units comes from the matched differences, so leave out "
                f"{'variance_matches' if neighbours else 'residuals'}."
            )
        if neighbours is not None or residuals is not None:
            for option, used in (
                ("variance='randomization'", self.variance == "randomization"),
                ("clusters=", clusters is not None),
            ):
                if used:
                    raise InputError(f"{option} estimates no σ², so leave out variance_matches and residuals.")
        if residuals is not None and (residuals := flag("residuals", residuals)) and self.correction is None:
            raise InputError("residuals=True needs a regression, but correction is None. Choose a correction.")
        if outcome_covariates is not None and self.correction is None:
            raise InputError(
                "outcome_covariates= serves the outcome model, but correction is None. Choose a correction."
            )
        for option, given in (("by", by), ("clusters", clusters)):
            if given is not None:
                self.refuse_if_plain(option)
        return self._replace(variance_matches=neighbours, residuals=residuals)

    def refuse_if_plain(self, option: str) -> None:
        if self.variance not in ("joint", "sample") or self.one_sigma:
            asked = "variance_matches=0" if self.variance == "sample" else f"variance={self.variance!r}"
            raise InputError(
                f"{asked} is defined for one sample of independent, equally weighted units, so it "
                f"cannot take {option}=. Use variance='joint'."
            )
