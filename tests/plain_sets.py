"""Plain twins of matching without replacement, on a full table of distances. Arm 0 is the reference."""

import numpy as np
from scipy.spatial.distance import cdist

import naive


def as_sets(design):
    """Each target's donors."""
    sets = design.sets()
    return {int(units[0]): set(units[1:]) for units in sets.groupby("set")["unit"].agg(list)}


class Plain:
    """`distance` holds every pair's distance, and infinity where the match is not allowed."""

    def __init__(self, arm, x, method="gps", matches=1, exact=None, caliper=None):
        self.arm, self.matches, self.method = arm, matches, method
        self.donor_arms = range(1, arm.max() + 1)
        self._predictors = naive.predictors(x, arm)
        self.logits = naive.logit_scores(self._predictors)

        widths = dict(caliper) if isinstance(caliper, dict) else {}
        on_scores = widths.pop("scores", None)
        on_distance = caliper
        if isinstance(caliper, dict):
            on_distance = None if method == "covariates" else on_scores

        self.distance = np.full((len(arm), len(arm)), np.inf)
        self._priority = {}  # for each donor arm: the score by which the targets take their turns
        for donor_arm in self.donor_arms:
            self._measure(x, donor_arm, on_distance)

        limits = [(x[:, int(name[1:])], width) for name, width in widths.items()]
        if exact is not None:
            limits.append((exact, 0))
        if method == "covariates" and on_scores:
            limits += [(column, on_scores * column.std(ddof=1)) for column in self.logits.T]
        for column, width in limits:
            self.distance[np.abs(column[:, None] - column) > width] = np.inf

    def _measure(self, x, donor_arm, caliper):
        in_model = np.ones(len(self.arm), bool)
        self._priority[donor_arm] = self.logits[:, 0]
        if self.method == "common-referent":
            in_model = np.isin(self.arm, [0, donor_arm])
            coefficients = naive.fit_logit(x[in_model], 1 * (self.arm[in_model] == 0))
            values = naive.regressors(x) @ coefficients.reshape(-1, 1)
            self._priority[donor_arm] = values[:, 0]
        elif self.method == "scalar":
            values = self._predictors[:, [0]] - self._predictors[:, [donor_arm]]
        else:
            values = self.logits if self.method == "gps" else x
        matrix = naive.metric_matrix(values, "mahalanobis" if self.method in ("gps", "covariates") else "euclidean")
        distances = cdist(values, values[self.arm == donor_arm], "mahalanobis", VI=matrix)
        if caliper is not None:
            variance = np.trace(matrix @ np.atleast_2d(np.cov(values[in_model].T)))
            distances[distances > caliper * np.sqrt(variance)] = np.inf
        self.distance[:, self.arm == donor_arm] = distances

    def greedy(self, order):
        """Each kept target's donors."""
        if self.method != "common-referent":
            return self._greedy(self.donor_arms, order)
        by_arm = [self._greedy([donor_arm], order) for donor_arm in self.donor_arms]
        kept = set.intersection(*map(set, by_arm))
        return {target: {unit for sets in by_arm for unit in sets[target]} for target in kept}

    def _greedy(self, donor_arms, order):
        priority = self._priority[donor_arms[0]]
        targets = sorted(np.flatnonzero(self.arm == 0).tolist(), key=lambda unit: -priority[unit])
        held = {target: [] for target in targets}
        is_free = self.arm > 0

        def nearest_free(target, wanted):
            """The target's nearest free donors in every arm, or None if some arm has too few."""
            donors = []
            for donor_arm in donor_arms:
                distances = np.where(is_free & (self.arm == donor_arm), self.distance[target], np.inf)
                if np.isfinite(distances).sum() < wanted:
                    return None
                donors += [distances.argmin()] if wanted == 1 else np.argsort(distances)[:wanted].tolist()
            return donors

        def serve(queue, wanted):
            last_distance = dict.fromkeys(queue, 0.0)  # of each waiting target, when it last looked
            while last_distance:
                target = min(last_distance, key=last_distance.get)
                donors = nearest_free(target, wanted)
                if order == "closest" and donors:
                    last_distance[target] = self.distance[target, donors].sum()
                    if min(last_distance, key=last_distance.get) != target:
                        continue
                del last_distance[target]
                if donors is None:
                    is_free[held[target]] = True
                    held[target] = []
                else:
                    is_free[donors] = False
                    held[target] += donors

        serve(targets, 1)
        for _ in range(1, self.matches):
            serve([target for target in targets if held[target]], 1)
        serve([target for target in targets if not held[target]], self.matches)
        return {target: set(donors) for target, donors in held.items() if donors}
