"""Plain twins of the kernels and the estimators: loops over units, with no sites, trees or blocks."""

import itertools

import numpy as np
import statsmodels.api as sm
from scipy.special import logsumexp, softmax


def regressors(x, center=0.0):
    return np.column_stack([np.ones(len(x)), x - center])


def logit_scores(predictors):
    rest = [logsumexp(np.delete(predictors, arm, axis=1), axis=1) for arm in range(predictors.shape[1])]
    return predictors - np.column_stack(rest)


def logit_sums(d, arm, coefficients, s=1.0):
    predictors = np.column_stack([np.zeros(len(d)), d @ coefficients.T])
    chances, free = softmax(predictors, axis=1), range(1, len(coefficients) + 1)
    likelihood = (s * (predictors[np.arange(len(d)), arm] - logsumexp(predictors, axis=1))).sum()
    gradient = np.array([s * ((arm == j) - chances[:, j]) @ d for j in free])
    pairs = itertools.combinations_with_replacement(free, 2)
    return (
        likelihood,
        gradient,
        np.array([(d.T * s * chances[:, j] * ((j == k) - chances[:, k])) @ d for j, k in pairs]),
    )


def fit_logit(x, arm):
    return np.asarray(sm.MNLogit(arm, regressors(x)).fit(method="newton", tol=1e-13, maxiter=100, disp=False).params)


def predictors(x, arm):
    coefficients = fit_logit(x, arm)
    return np.array([[0.0, *(row[:, None] * coefficients).sum(0)] for row in regressors(x)])


def nearest(distances, wanted, counts=None, radius=np.inf, slack=0.0):
    """Positions of the nearest that hold `wanted` units, with ties. Distances are squared."""
    units = np.sort(np.repeat(distances, 1 if counts is None else counts))
    limit = units[wanted - 1] * (1 + 1e-9) + slack if len(units) >= wanted else np.inf
    return np.flatnonzero(distances <= min(limit, radius))


def kmeans(points, clusters):
    """Split the most varied cluster until there are enough, then Lloyd's steps."""
    groups = [points]
    while len(groups) < clusters:
        spreads = np.array([((group - group.mean(0)) ** 2).sum() for group in groups])
        if spreads.max() < 1e-15:
            break
        at = int(np.argmax(spreads >= spreads.max() * (1 - 1e-9)))
        group = groups[at]
        axis = np.linalg.svd(group - group.mean(0), full_matrices=False)[2][0]
        beyond = (group - group.mean(0)) @ axis * np.copysign(1, axis.sum()) > 1e-9 * np.sqrt(spreads[at] / len(group))
        groups[at] = group[~beyond]
        groups.insert(at + 1 if points.shape[1] == 1 else len(groups), group[beyond])
    centers = np.array([group.mean(0) for group in groups])
    for _ in range(300):
        labels, before = nearest_center(points, centers), centers
        centers = np.array([points[labels == k].mean(0) if k in labels else before[k] for k in range(len(before))])
        if ((centers - before) ** 2).sum() <= (1e-5 * points.var(0).mean() if points.shape[1] > 1 else 0):
            break
    return centers


def nearest_center(points, centers):
    distances = ((points[:, None] - centers) ** 2).sum(2)
    return (distances <= distances.min(1, keepdims=True) * (1 + 1e-9)).argmax(1)


def metric_matrix(values, metric):
    if not isinstance(metric, str):
        return metric
    covariance = np.atleast_2d(np.cov(values.T))
    if metric == "mahalanobis":
        return np.linalg.pinv(covariance, 1e-10, hermitian=True)
    return np.diag(1 / covariance.diagonal() if metric == "standardized" else np.ones(len(covariance)))


def squared_distances(values, unit, others, matrix):
    steps = values[others] - values[unit]
    return np.einsum("ij,jk,ik->i", steps, matrix, steps)


class Match:
    """`donors[i][w]` lists target i's matches in arm w."""

    def __init__(
        self, arm, x, reference=None, method="gps", matches=1, metric="mahalanobis", strata=5, exact=None, caliper=None
    ):
        self.arm, self.x, self.method, self.metric, self.reference = arm, x, method, metric, reference
        self.arms = arm.max() + 1
        self.cell = np.zeros(len(arm)) if exact is None else exact
        self.linear = linear = predictors(x, arm)
        self.logits = logit_scores(linear)
        self.donors = {}
        centers = {}
        for unit in np.flatnonzero((arm == reference) | (reference is None)):
            own, found = arm[unit], {arm[unit]: np.array([unit])}
            for other in set(range(self.arms)) - {own}:
                pool = np.flatnonzero((arm == other) & (self.cell == self.cell[unit]))
                if method in ("gps", "covariates"):
                    values = self.logits if method == "gps" else x
                    matrix = metric_matrix(values, metric)
                elif method == "scalar":
                    values = (self.logits[:, other] if reference is None else linear[:, own] - linear[:, other])[
                        :, None
                    ]
                    matrix = np.eye(1)
                else:
                    values, matrix = self.logits[:, [own]], np.eye(1)
                    rest = np.delete(self.logits, [own, other], axis=1)
                    if rest.size:
                        if (own, other) not in centers:
                            centers[own, other] = kmeans(rest, strata)
                        labels = nearest_center(rest[pool], centers[own, other])
                        by_distance = np.argsort(((centers[own, other] - rest[unit]) ** 2).sum(1))
                        pool = next((pool[labels == k] for k in by_distance if (labels == k).sum() >= matches), pool)
                total = np.trace(matrix @ np.atleast_2d(np.cov(values.T)))
                radius = np.inf if caliper is None else caliper**2 * total
                found[other] = pool[nearest(squared_distances(values, unit, pool, matrix), matches, radius=radius)]
            if all(len(donors) >= matches for other, donors in found.items() if other != own):
                self.donors[unit] = found
        self.weights, self.squares = np.zeros((2, len(arm)))
        self.counts = np.zeros((len(arm), self.arms), int)
        for unit, found in self.donors.items():
            for other, donors in found.items():
                self.weights[donors] += 1 / len(donors)
                self.squares[donors] += 1 / len(donors) ** 2
                self.counts[donors, arm[unit]] += other != arm[unit]

    def neighbours(self, unit, wanted, all_scores, corrected=True):
        same = (self.arm == self.arm[unit]) & (np.arange(len(self.arm)) != unit)
        local = same & (self.cell == self.cell[unit])
        pool = np.flatnonzero(local if local.any() else same)
        if self.method == "covariates":
            values, matrix = self.x, metric_matrix(self.x, self.metric)
        elif self.method == "scalar" and not corrected and (own := self.arm[unit]) != self.reference:
            line = (
                self.logits[:, own] if self.reference is None else self.linear[:, self.reference] - self.linear[:, own]
            )
            values, matrix = line[:, None], np.eye(1)
        else:
            values = self.logits if all_scores else self.logits[:, :-1]
            matrix = np.eye(values.shape[1])
        return pool[nearest(squared_distances(values, unit, pool, matrix), wanted)]

    def imputed(self, y, fitted):
        return np.array([
            [np.mean(y[found[w]] + fitted[unit, w] - fitted[found[w], w]) for w in range(self.arms)]
            for unit, found in self.donors.items()
        ])  # fmt: skip

    def estimate(self, y, correction="linear", variance="joint", variance_matches=None, residuals=None):
        arm, targets = self.arm, list(self.donors)
        d, fitted, slopes = outcome_model(self.x, arm, y, correction)
        imputed = self.imputed(y, fitted)
        means, size = imputed.mean(0), len(targets)
        if variance == "randomization":
            return means, np.cov(imputed.T) / size
        residual = y - fitted[np.arange(len(y)), arm]
        if variance == "published":
            return means, self.published(y, residual if residuals else None, variance_matches or 1, bool(correction))
        from_residuals = correction is not None and residuals is not False
        values, reuse = residual if from_residuals else y, np.zeros(self.arms)
        for w in range(self.arms):
            own = np.flatnonzero(arm == w)
            weights = self.weights[own]
            if from_residuals:
                gap = slopes[targets, w] @ d[targets] - (weights * slopes[own, w]) @ d[own]
                weights = weights + d[own] @ np.linalg.pinv((d[own].T * slopes[own, w]) @ d[own], 1e-12) @ gap
            for unit, weight in zip(own, weights, strict=True):
                if np.isclose(self.weights[unit] ** 2, self.squares[unit], rtol=1e-12, atol=0):
                    sigma2 = values[unit] ** 2 if from_residuals else 0
                else:
                    sigma2 = values[[unit, *self.neighbours(unit, variance_matches or 4, True, correction)]].var(ddof=1)
                reuse[w] += (weight**2 - self.squares[unit]) * sigma2
        return means, ((imputed - means).T @ (imputed - means) + np.diag(np.maximum(reuse, 0))) / size**2

    def published(self, y, residual, wanted, corrected):
        imputed = self.imputed(y, np.zeros((len(y), self.arms)))
        diagonal = ((imputed - imputed.mean(0)) ** 2).sum(0)
        for unit in range(len(y)):
            near = self.neighbours(unit, wanted, False, corrected)
            if residual is None:
                sigma2 = len(near) / (len(near) + 1) * (y[unit] - y[near].mean()) ** 2
            else:
                sigma2 = residual[[unit, *near]].var(ddof=1)
            diagonal[self.arm[unit]] += (self.weights[unit] ** 2 - self.squares[unit]) * sigma2
        return np.diag(diagonal) / len(imputed) ** 2


def outcome_model(x, arm, y, correction):
    """The regressors, each arm's fitted values for everyone, and their slopes in the linear predictor."""
    d, arms = regressors(x), range(arm.max() + 1)
    if correction == "quadratic":
        products = [x[:, j] * x[:, k] for j, k in itertools.combinations_with_replacement(range(x.shape[1]), 2)]
        d = np.column_stack([d, *products])
    if correction in ("logistic", "poisson"):
        family = sm.families.Binomial() if correction == "logistic" else sm.families.Poisson()
        fitted = np.column_stack([sm.GLM(y[arm == w], d[arm == w], family).fit(tol=1e-13).predict(d) for w in arms])
        return d, fitted, fitted * (1 - fitted) if correction == "logistic" else fitted
    fitted = np.column_stack([d @ np.linalg.lstsq(d[arm == w], y[arm == w], rcond=None)[0] for w in arms])
    return d, fitted * (correction is not None), np.ones_like(fitted)


def stacked_sandwich(y, arm, x, reference, correction, scores=None):
    """Weighting's means, and their covariance from numerically differentiated estimating equations."""
    arms, base = arm.max() + 1, regressors(x)
    received = arm[:, None] == np.arange(arms)
    target = np.ones(len(y)) if reference is None else received[:, reference] * 1.0
    d, fitted, _ = outcome_model(x, arm, y, correction)
    family = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}.get(correction)
    link = (family or sm.families.Gaussian()).link
    logit = fit_logit(x, arm) if scores is None else np.empty((base.shape[1], 0))
    slopes = np.linalg.lstsq(d, link(fitted), rcond=None)[0] if correction else np.empty((d.shape[1], 0))

    def equations(parameters):
        alpha, beta, means = np.split(parameters, [logit.size, logit.size + slopes.size])
        chances, parts = scores, []
        if scores is None:
            chances = softmax(np.column_stack([np.zeros(len(y)), base @ alpha.reshape(logit.shape)]), axis=1)
            parts.append(base[:, :, None] * (received - chances)[:, None, 1:])
        weights = received * (1 if reference is None else chances[:, [reference]]) / chances
        if correction:
            mean = link.inverse(d @ beta.reshape(slopes.shape))
            parts.append(d[:, :, None] * (received * (y[:, None] - mean))[:, None])
            parts.append(target[:, None] * (mean - means) + weights * (y[:, None] - mean))
        else:
            parts.append(weights * (y[:, None] - means))
        return np.column_stack([part.reshape(len(y), -1) for part in parts])

    point = np.concatenate([logit.ravel(), slopes.ravel(), np.zeros(arms)])
    steps = 1e-5 * np.eye(len(point))

    def jacobian():
        return np.column_stack([(equations(point + step) - equations(point - step)).sum(0) / 2e-5 for step in steps])

    point[-arms:] = -equations(point).sum(0)[-arms:] / jacobian().diagonal()[-arms:]  # linear in the means
    influence = np.linalg.solve(jacobian(), equations(point).T)[-arms:]
    return point[-arms:], influence @ influence.T
