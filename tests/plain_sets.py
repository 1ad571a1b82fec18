"""Plain twins of matching without replacement, on a full table of distances. Arm 0 is the reference."""

import numpy as np
from scipy.spatial.distance import cdist

import naive


def as_sets(design):
    """Each target's donors."""
    sets = design.sets()
    return {int(units[0]): set(units[1:]) for units in sets.groupby("set")["unit"].agg(list)}


class Plain:
    def __init__(self, arm, x, method="gps", matches=1, exact=None, caliper=None):
        linear = naive.predictors(x, arm)
        self.arm, self.matches, self.method, self.logits = arm, matches, method, naive.logit_scores(linear)
        self.others, self.scores = range(1, arm.max() + 1), {}
        widths = dict(caliper) if isinstance(caliper, dict) else {"scores" if method != "covariates" else "": caliper}
        on_scores = widths.pop("scores", None)
        whole = widths.pop("", None) if method == "covariates" else on_scores
        self.distance = np.full((len(arm), len(arm)), np.inf)  # where a match is not allowed, too
        for other in self.others:
            among, self.scores[other] = np.ones(len(arm), bool), self.logits[:, 0]
            values = {"gps": self.logits, "covariates": x}.get(method, linear[:, [0]] - linear[:, [other]])
            if method == "common-referent":
                among = np.isin(arm, [0, other])
                values = naive.regressors(x) @ naive.fit_logit(x[among], 1 * (arm[among] == 0)).reshape(-1, 1)
                self.scores[other] = values[:, 0]
            matrix = naive.metric_matrix(values, "mahalanobis" if method in ("gps", "covariates") else "euclidean")
            found = cdist(values, values[arm == other], "mahalanobis", VI=matrix)
            total = np.trace(matrix @ np.atleast_2d(np.cov(values[among].T)))
            limit = np.inf if whole is None else whole * np.sqrt(total)
            self.distance[:, arm == other] = np.where(found <= limit, found, np.inf)
        limits = [(x[:, int(name[1:])], width) for name, width in widths.items()]
        limits += [] if exact is None else [(exact, 0)]
        if method == "covariates" and on_scores:
            limits += [(column, on_scores * column.std(ddof=1)) for column in self.logits.T]
        for column, width in limits:
            self.distance[np.abs(column[:, None] - column) > width] = np.inf

    def greedy(self, order):
        teams = [[other] for other in self.others] if self.method == "common-referent" else [self.others]
        parts = [self._greedy(team, order) for team in teams]
        kept = set.intersection(*map(set, parts))
        return {target: {unit for part in parts for unit in part[target]} for target in kept}

    def _greedy(self, team, order):
        targets = sorted(np.flatnonzero(self.arm == 0).tolist(), key=lambda unit: -self.scores[team[0]][unit])
        held, free = {target: [] for target in targets}, self.arm > 0

        def offer(target, wanted):
            donors = []
            for other in team:
                distances = np.where(free & (self.arm == other), self.distance[target], np.inf)
                donors += [distances.argmin()] if wanted == 1 else np.argsort(distances)[:wanted].tolist()
                if np.isfinite(distances).sum() < wanted:
                    return None, np.inf
            return donors, self.distance[target, donors].sum()

        def serve(queue, wanted):
            last = dict.fromkeys(queue, 0.0)  # each target's distance when it last looked
            while last:
                target = min(last, key=last.get)
                donors, total = offer(target, wanted)
                if order == "closest" and donors:
                    last[target] = total
                    if min(last, key=last.get) != target:
                        continue
                del last[target]
                free[held[target] if donors is None else donors] = donors is None
                held[target] = [] if donors is None else held[target] + donors

        for turn in range(self.matches):
            serve([target for target in targets if held[target] or not turn], 1)
        serve([target for target in targets if not held[target]], self.matches)
        return {target: donors for target, donors in held.items() if donors}
