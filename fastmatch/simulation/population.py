"""A configuration's population: draws from it, and its true mean outcomes."""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.simulation.configurations import Configuration

_APPLICATION_SIZES = (257, 951, 110)
_TRUTH_DRAWS = 2_000_000
# Under t7, exp(x / 10) has no finite mean. Beyond this many standard deviations lies a share of 1e-10 of the units.
_REACH = 60


class Population:
    def __init__(self, configuration: Configuration, seed: int) -> None:
        self._own, self._seed = configuration, seed
        arms, width = configuration.arms, configuration.covariates
        geometric = [configuration.n1 * configuration.gamma**arm for arm in range(arms)]
        self.sizes = _APPLICATION_SIZES if configuration.sizes == "application" else tuple(geometric)
        self.arm = np.repeat(np.arange(arms), self.sizes)
        stops = np.cumsum(self.sizes).tolist()
        self._rows = [slice(stop - size, stop) for size, stop in zip(self.sizes, stops, strict=True)]
        self.reference = 0 if configuration.estimand == "ATT" else None
        variances = (1.0, configuration.variance2, configuration.variance3)
        self._variances = np.resize(variances, arms)
        shift = configuration.shift * np.sqrt(sum(variances) / 3)
        offsets = np.arange(width) - np.arange(arms)[:, None]
        self._means = shift * ((offsets == 0) | (offsets == arms))
        cut = {"3,6": (2, 5), "none": (), "all": range(width)}[configuration.binary]
        self._cut = [column for column in cut if column < width]
        rng = np.random.default_rng(configuration.seed(seed, "slopes"))
        self._slopes = rng.uniform(-configuration.theta, configuration.theta, (arms, width))
        if configuration.slopes != "own":
            self._slopes[:] = self._slopes[0]
        self._intercepts = np.arange(arms) * float(configuration.slopes == "same")
        self._covariate_stream = np.random.Generator(np.random.SFC64(configuration.family.seed(seed, "covariates")))
        self._outcome_stream = np.random.Generator(np.random.SFC64(configuration.seed(seed, "outcomes")))

    def _covariates(self, arm: int, size: int, rng: np.random.Generator) -> Array:
        """Covariates × units."""
        shared = self._own.covariance
        x = rng.standard_normal((self._own.covariates, size))
        x *= np.sqrt(self._variances[arm] - shared)
        if shared:
            x += np.sqrt(shared) * rng.standard_normal(size)
        if self._own.distribution == "t7":
            x *= np.sqrt(7 / rng.chisquare(7, size))
        x += self._means[arm, :, None]
        for column in self._cut:
            x[column] = x[column] > 0
        return x

    def _surface(self, x: Array) -> Array:
        if self._own.surface == "curved":
            return np.asarray(x + np.sin(x) + np.minimum(x * x, 9) / 4)
        if self._own.surface == "steps":  # the last axis has the covariates
            following = np.roll(x, -1, -1)
            return np.asarray(x / 2 + (x > 0.5) + x * following / 3 + ((x > 0) & (following > 0)))
        return np.asarray(np.exp(x / 10)) if self._own.surface == "exp" else x

    def _expected(self, terms: Array, arm: int) -> Array:
        """`terms` are g(x), units × covariates."""
        index = terms.dot(self._slopes[arm])
        index += self._intercepts[arm]
        if self._own.outcome == "continuous":
            return np.asarray(index)
        # Scaled, so that the events are neither all nor none, and the counts stay small.
        index = (index - self._slopes[arm].sum() * self._surface(np.zeros(1))) / self._own.theta
        return np.asarray(
            1 / (1 + np.exp(-index)) if self._own.outcome == "binary" else np.exp(np.clip(index, -8, 8) / 2)
        )

    def covariates(self) -> Array:
        """The next cohort's, in the order of `arm`. They are the same throughout a family of configurations."""
        x = np.empty((len(self.arm), self._own.covariates))
        for arm, rows in enumerate(self._rows):
            x[rows] = self._covariates(arm, self.sizes[arm], self._covariate_stream).T
        return x

    def outcomes(self, x: Array, surfaces: dict[str, Array]) -> Array:
        """The next cohort's. `surfaces` keeps g(x) for the rest of the family."""
        if self._own.surface not in surfaces:
            surfaces[self._own.surface] = self._surface(x)
        terms, rng = surfaces[self._own.surface], self._outcome_stream
        y = np.concatenate([self._expected(terms[rows], arm) for arm, rows in enumerate(self._rows)])
        if self._own.outcome != "continuous":
            return np.asarray(rng.random(len(y)) < y if self._own.outcome == "binary" else rng.poisson(y), float)
        noise = rng.standard_normal(len(y))
        if self._own.noise == "unequal":
            noise *= (0.5 + self.arm) * (0.5 + np.abs(x[:, 0]))
        return np.asarray(y + noise)

    def truth(self) -> Array:
        """Each arm's mean potential outcome in the targets' population."""
        targets = range(len(self.sizes)) if self.reference is None else [self.reference]
        weights = [self.sizes[target] for target in targets]
        return np.asarray(np.average([self._truth_in(target) for target in targets], axis=0, weights=weights))

    def _truth_in(self, target: int) -> Array:
        if self._own.outcome != "continuous" or self._own.surface == "steps":
            x = self._covariates(target, _TRUTH_DRAWS, np.random.default_rng(self._own.seed(self._seed, "truth")))
            terms = self._surface(x.T)
            return np.array([self._expected(terms, arm).mean() for arm in range(len(self.sizes))])
        from scipy.special import ndtr, stdtr

        # The surface is additive, so each covariate's own distribution is enough.
        grid, heavy = np.linspace(-_REACH, _REACH, 12_001), self._own.distribution == "t7"
        density = (1 + grid**2 / 7) ** -4 if heavy else np.exp(-(np.minimum(grid**2, 900)) / 2)
        spread, means = np.sqrt(self._variances[target]), self._means[target]
        expected = (self._surface(means[:, None] + spread * grid) * density).sum(1) / density.sum()
        above = stdtr(7, means / spread) if heavy else ndtr(means / spread)
        low, high = self._surface(np.array([0.0, 1.0]))
        expected[self._cut] = (low + (high - low) * above)[self._cut]
        return np.asarray(self._slopes @ expected + self._intercepts)
