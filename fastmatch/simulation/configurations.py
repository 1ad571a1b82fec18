"""The configurations of the simulation study: the paper's factorial design, and variations that it left open."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from fastmatch.errors import InputError, listed
from fastmatch.options import choice
from fastmatch.simulation.hard_cohorts import HARD_COHORTS

Level: TypeAlias = int | float | str  # of a factor


class Configuration(NamedTuple):
    """One population, and how it is matched. The symbols are the paper's.

    Checkpoints store these fields in order, and every seed is a hash of them. So none can be added, moved or renamed: a
    new design takes a new level of one of them.
    """

    n1: int  # the first arm's size
    gamma: int  # each arm's size over the one before
    shift: float  # B, the distance between the arms' means
    variance2: float  # of each covariate in the second arm; in the first it is 1
    variance3: float  # likewise in the third
    covariance: float  # λ, between any two covariates
    covariates: int
    distribution: str  # of the covariates: "normal" or "t7"
    theta: int  # the outcome's slopes are uniform on (−θ, θ)
    surface: str  # g, the function of each covariate that the outcome follows
    arms: int = 3
    sizes: str = "geometric"  # or "application", or one of SAMPLES or HARD_COHORTS
    estimand: str = "ATT"
    slopes: str = "own"  # to each arm; or the "same" in every arm; "null" has no effects either
    noise: str = "equal"  # or "unequal", growing with the arm and the first covariate
    outcome: str = "continuous"  # or "binary", "count", or one of DURATIONS
    binary: str = "3,6"  # the covariates that are cut at zero, or "none" or "all"
    matches: int = 1
    variance_matches: int = 0  # J; zero leaves each estimator its own default

    @property
    def key(self) -> str:
        return json.dumps(self)

    @property
    def family(self) -> "Configuration":
        """The same for all configurations that differ only in θ, g or J, and so can share covariates and matches."""
        return self._replace(theta=0, surface="", variance_matches=0)

    def seed(self, seed: int, purpose: str) -> int:
        """The seed of one stream of draws. It ignores m and J, so that their levels are compared on the same data."""
        key = self._replace(matches=1, variance_matches=0).key
        return int.from_bytes(hashlib.sha256(f"{seed} {purpose} {key}".encode()).digest()[:16])


# The paper's factorial design.
FACTORS: dict[str, tuple[Level, ...]] = {
    "n1": (600, 1200),
    "gamma": (1, 2),
    "shift": (0.0, 0.25, 0.5, 0.75, 1.0),
    "variance2": (0.5, 1.0, 2.0),
    "variance3": (0.5, 1.0, 2.0),
    "covariance": (0.0, 0.25),
    "covariates": (3, 6),
    "distribution": ("normal", "t7"),
    "theta": (2, 5, 10),
    "surface": ("linear", "exp"),
}

SAMPLES = ("200 clusters of 10", "30 clusters of 100", "survey", "subgroups")  # the sizes that name a way to sample
# For the designs whose replications are slow, or that most of the paper's factors do not touch.
_FEW_FACTORS: dict[str, tuple[Level, ...]] = {name: levels[:1] for name, levels in FACTORS.items()}
_FEW_FACTORS |= {"shift": (0.25, 0.5), "variance2": (1.0,), "variance3": (1.0,), "covariates": (6,)}
_FEW_FACTORS |= {"estimand": ("ATT", "ATE")}
DURATIONS = ("crossing", "proportional", "informative")  # the outcomes that are times to an event

# Each design is the paper's, with these factors' levels replaced.
DESIGNS: dict[str, dict[str, tuple[Level, ...]]] = {
    "paper": {},
    "continuous": {"binary": ("none",)},
    "ate": {"estimand": ("ATE",)},
    "null": {"slopes": ("null",)},
    "same-slopes": {"slopes": ("same",)},
    "curved": {"surface": ("curved",)},
    "unequal-variances": {"noise": ("unequal",)},
    "binary-outcome": {"outcome": ("binary",)},
    "count-outcome": {"outcome": ("count",)},
    "binary-covariates": {"binary": ("all",)},
    "5-arms": {"arms": (5,), "gamma": (1,), "covariates": (5, 10)},
    "10-arms": {"arms": (10,), "gamma": (1,), "n1": (600,), "covariates": (10,)},
    "50-covariates": {"covariates": (50,), "gamma": (1,)},
    "arms-of-60": {"n1": (60,), "gamma": (1,)},
    "application": {"sizes": ("application",), "n1": (257,), "gamma": (1,)},
    "neighbours": {"matches": (1, 2, 4, 8), "variance_matches": (1, 2, 4, 8)},
    "interactions": {"surface": ("steps",), "arms": (3, 5), "gamma": (1,), "covariates": (6,)},
    "survival": _FEW_FACTORS | {"outcome": DURATIONS},
    "clusters": _FEW_FACTORS | {"sizes": SAMPLES[:2], "covariance": (0.5, 1.0)},
    "survey": _FEW_FACTORS | {"sizes": ("survey",), "surface": ("linear", "curved")},
    "subgroups": _FEW_FACTORS | {"sizes": ("subgroups",), "slopes": ("own", "same"), "surface": ("linear", "curved")},
    # Each hard case fixes its own population, so no other factor varies.
    "hard": {name: levels[:1] for name, levels in FACTORS.items()}
    | {"sizes": tuple(HARD_COHORTS), "estimand": ("ATE",)},
}


def configurations(
    design: str, levels: Mapping[str, Sequence[Level]], fraction: float, seed: int
) -> list[Configuration]:
    """A design's configurations in a seeded order. A fraction is the start of that, so a larger extends a smaller.

    Families stay together, since they are quicker to run together.
    """
    choice("design", design, DESIGNS)
    if isinstance(fraction, bool) or not isinstance(fraction, int | float) or not 0 < fraction <= 1:
        raise InputError(f"fraction must be above 0 and at most 1; got {fraction!r}.")
    factors = FACTORS | DESIGNS[design]
    for name, chosen in levels.items():
        if name not in factors:
            raise InputError(f"levels names {name!r}, which is not a factor. The factors are {listed(factors, 20)}.")
        wanted = list(chosen) if isinstance(chosen, list | tuple | range) else [chosen]
        if not wanted or any(level not in factors[name] for level in wanted):
            raise InputError(f"The levels of {name!r} are {listed(factors[name])}; got {listed(wanted) or 'none'}.")
        factors[name] = tuple(level for level in factors[name] if level in wanted)
    every = [
        Configuration(**dict(zip(factors, values, strict=True)))  # type: ignore[arg-type]  # each has its own levels
        for values in itertools.product(*factors.values())
    ]
    every.sort(key=lambda configuration: (configuration.family.seed(seed, "order"), configuration.matches))
    return every[: max(1, round(fraction * len(every)))]


def families(ordered: Iterable[Configuration]) -> Iterator[list[Configuration]]:
    """The families of some configurations, which must be in the order that `configurations` gives."""
    return (list(family) for _, family in itertools.groupby(ordered, lambda configuration: configuration.family))
