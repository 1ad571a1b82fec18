"""A configuration's population: draws from it, and its true mean outcomes.

As in the paper, the arms' sizes are fixed and the covariates are drawn within each arm, about means that differ. The
outcome in arm w is Σ slope(w, k) · g(xₖ) plus noise.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.simulation.configurations import Configuration

_APPLICATION_SIZES = (257, 951, 110)
_TRUTH_DRAWS = 2_000_000  # where the truth has no formula; its own error is then a few hundredths of a cohort's
# Under t7, exp(x / 10) has no finite mean. Beyond this many standard deviations lies a share of 1e-10 of the units.
_REACH = 60


class Population:
    """The cohorts of one configuration, drawn one after another from seeded streams."""

    def __init__(self, configuration: Configuration, seed: int) -> None:
        self._configuration, self._seed = configuration, seed
        arms, width = configuration.arms, configuration.covariates
        self.reference = 0 if configuration.estimand == "ATT" else None

        geometric = tuple(configuration.n1 * configuration.gamma**arm for arm in range(arms))
        self.sizes = _APPLICATION_SIZES if configuration.sizes == "application" else geometric
        self.arm = np.repeat(np.arange(arms), self.sizes)
        stops = np.cumsum(self.sizes).tolist()
        self._rows = [slice(stop - size, stop) for size, stop in zip(self.sizes, stops, strict=True)]

        variances = (1.0, configuration.variance2, configuration.variance3)
        self._variances = np.resize(variances, arms)  # further arms repeat the first three
        # Arm w is shifted in covariate w and in covariate w + Z, by B pooled standard deviations.
        shift = configuration.shift * np.sqrt(sum(variances) / 3)
        offsets = np.arange(width) - np.arange(arms)[:, None]
        self._means = shift * ((offsets == 0) | (offsets == arms))
        binary_columns = {"3,6": (2, 5), "none": (), "all": range(width)}[configuration.binary]
        self._binary_columns = [column for column in binary_columns if column < width]

        rng = np.random.default_rng(configuration.seed(seed, "slopes"))
        self._slopes = rng.uniform(-configuration.theta, configuration.theta, (arms, width))
        if configuration.slopes != "own":
            self._slopes[:] = self._slopes[0]
        self._intercepts = np.arange(arms) * float(configuration.slopes == "same")
        self._covariate_stream = np.random.Generator(np.random.SFC64(configuration.family.seed(seed, "covariates")))
        self._outcome_stream = np.random.Generator(np.random.SFC64(configuration.seed(seed, "outcomes")))

    def covariates_in_arm(self, arm: int, size: int, rng: np.random.Generator) -> Array:
        """Draws for one arm, as covariates × units."""
        shared = self._configuration.covariance
        x = rng.standard_normal((self._configuration.covariates, size))
        x *= np.sqrt(self._variances[arm] - shared)
        if shared:
            x += np.sqrt(shared) * rng.standard_normal(size)
        if self._configuration.distribution == "t7":
            x *= np.sqrt(7 / rng.chisquare(7, size))
        x += self._means[arm, :, None]
        for column in self._binary_columns:
            x[column] = x[column] > 0
        return x

    def _surface(self, x: Array) -> Array:
        """g(x), element by element; only "steps" mixes in the next covariate."""
        if self._configuration.surface == "curved":
            return np.asarray(x + np.sin(x) + np.minimum(x * x, 9) / 4)
        if self._configuration.surface == "steps":  # the last axis has the covariates
            following = np.roll(x, -1, -1)
            return np.asarray(x / 2 + (x > 0.5) + x * following / 3 + ((x > 0) & (following > 0)))
        return np.asarray(np.exp(x / 10)) if self._configuration.surface == "exp" else x

    def _expected(self, terms: Array, arm: int) -> Array:
        """The mean outcome in one arm. `terms` are g(x), as units × covariates."""
        index = terms.dot(self._slopes[arm])
        index += self._intercepts[arm]
        if self._configuration.outcome == "continuous":
            return np.asarray(index)
        # Scaled, so that the events are neither all nor none, and the counts stay small.
        index = (index - self._slopes[arm].sum() * self._surface(np.zeros(1))) / self._configuration.theta
        return np.asarray(
            1 / (1 + np.exp(-index)) if self._configuration.outcome == "binary" else np.exp(np.clip(index, -8, 8) / 2)
        )

    def covariates(self) -> Array:
        """The next cohort's covariates, in the order of `arm`. They are the same throughout a family."""
        x = np.empty((len(self.arm), self._configuration.covariates))
        for arm, rows in enumerate(self._rows):
            x[rows] = self.covariates_in_arm(arm, self.sizes[arm], self._covariate_stream).T
        return x

    def outcomes(self, x: Array, surfaces: dict[str, Array]) -> Array:
        """The next cohort's outcomes. `surfaces` keeps g(x) for the rest of the family."""
        if self._configuration.surface not in surfaces:
            surfaces[self._configuration.surface] = self._surface(x)
        terms, rng = surfaces[self._configuration.surface], self._outcome_stream
        y = np.concatenate([self._expected(terms[rows], arm) for arm, rows in enumerate(self._rows)])
        if self._configuration.outcome != "continuous":
            return np.asarray(
                rng.random(len(y)) < y if self._configuration.outcome == "binary" else rng.poisson(y), float
            )
        noise = rng.standard_normal(len(y))
        if self._configuration.noise == "unequal":
            noise *= (0.5 + self.arm) * (0.5 + np.abs(x[:, 0]))
        return np.asarray(y + noise)

    def truth(self) -> Array:
        """Each arm's mean potential outcome in the targets' population."""
        targets = range(len(self.sizes)) if self.reference is None else [self.reference]
        weights = [self.sizes[target] for target in targets]
        return np.asarray(np.average([self._truth_in(target) for target in targets], axis=0, weights=weights))

    def _truth_in(self, target_arm: int) -> Array:
        """Each arm's mean potential outcome in the population of one arm."""
        configuration = self._configuration
        if configuration.outcome == "continuous" and configuration.surface != "steps":
            return np.asarray(self._slopes @ self._mean_terms(target_arm) + self._intercepts)
        rng = np.random.default_rng(configuration.seed(self._seed, "truth"))
        terms = self._surface(self.covariates_in_arm(target_arm, _TRUTH_DRAWS, rng).T)
        return np.array([self._expected(terms, arm).mean() for arm in range(len(self.sizes))])

    def _mean_terms(self, arm: int) -> Array:
        """Each covariate's mean of g(x) in one arm, by integration. An additive surface needs no more."""
        from scipy.special import ndtr, stdtr

        is_t = self._configuration.distribution == "t7"
        grid = np.linspace(-_REACH, _REACH, 12_001)
        density = (1 + grid**2 / 7) ** -4 if is_t else np.exp(-(np.minimum(grid**2, 900)) / 2)  # without underflow
        scale, means = np.sqrt(self._variances[arm]), self._means[arm]
        mean_terms: Array = (self._surface(means[:, None] + scale * grid) * density).sum(1) / density.sum()

        chance_of_one = stdtr(7, means / scale) if is_t else ndtr(means / scale)
        at_zero, at_one = self._surface(np.array([0.0, 1.0]))
        mean_terms[self._binary_columns] = (at_zero + (at_one - at_zero) * chance_of_one)[self._binary_columns]
        return mean_terms
