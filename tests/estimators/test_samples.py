"""Subgroups, clusters, sampling weights and other populations, against loops and differentiated sandwiches."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import root
from scipy.special import softmax

import fastmatch as fm
import naive
from cohorts import REFERENCE, TRIAL_COVARIATES, assert_same_effects, simulated, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def by_loops(match, y, s, group, corrected):
    """Each subgroup's means; and from them the joint, sample and unit-by-unit forms of the covariance."""
    arm, arms, groups = match.arm, match.arms, group.max() + 1
    d = np.column_stack([naive.regressors(match.x), group[:, None] == np.arange(1, groups)])
    inverses = [np.linalg.pinv((d.T * s * (arm == w)) @ d) * corrected for w in range(arms)]
    fitted = np.column_stack([d @ inverse @ (d.T @ (s * y * (arm == w))) for w, inverse in enumerate(inverses)])
    e, aimed = y - fitted[np.arange(len(y)), arm], np.zeros((len(y), groups))
    loads, squares, imputed = np.zeros(aimed.shape), np.zeros(aimed.shape), np.zeros(fitted.shape)
    for unit, found in match.donors.items():
        aimed[unit, group[unit]] = s[unit]
        for w, donors in found.items():
            shares = s[donors] / s[donors].sum()
            imputed[unit, w] = fitted[unit, w] + shares @ e[donors]
            loads[donors, group[unit]] += s[unit] * shares
            squares[donors, group[unit]] += (s[unit] * shares) ** 2
    sizes, received = aimed.sum(0), arm[:, None] == np.arange(arms)
    means = aimed.T @ imputed / sizes[:, None]
    whole = loads + sum(
        s[:, None] * own[:, None] * (d @ inverses[w] @ d.T @ (aimed - loads * own[:, None]))
        for w, own in enumerate(received.T)
    )
    local = np.array([e[[unit, *match.neighbours(unit, 4, True)]].var(ddof=1) for unit in range(len(y))])
    sigma2 = np.where(match.weights**2 > match.squares * (1 + 1e-12) if corrected else match.weights > 0, local, e**2)

    def spread(by_group, by_arm):
        return (by_group[:, :, None] * by_arm).reshape(len(y), -1) / np.repeat(sizes, arms)

    deviations, pulls = spread(aimed, imputed[:, None] - means), spread(whole, received[:, None])
    own_squares = spread(squares / sizes, received[:, None]).T @ sigma2
    sample = (pulls.T * sigma2) @ pulls
    phi = spread(aimed, fitted[:, None] - means) + pulls * e[:, None]
    return means, {"joint": deviations.T @ deviations + sample - np.diag(own_squares), "sample": sample, "phi": phi}


def clustered(phi, clusters):
    sums = np.array([phi[clusters == own].sum(0) for own in np.unique(clusters)])
    return sums.T @ sums * len(sums) / (len(sums) - 1)


@pytest.mark.parametrize("correction", [None, "linear"])
@pytest.mark.parametrize(("groups", "sampled"), [(1, False), (1, True), (2, False), (3, True)])
@pytest.mark.parametrize(("reference", "tied", "caliper"), [(None, False, None), (1, True, None), (None, True, 0.4)])
def test_matching_equals_loops(reference, tied, caliper, groups, sampled, correction):
    y, arm, x = simulated(210, tied=tied, seed=1)
    rng = np.random.default_rng(0)
    s, group = rng.uniform(1, 4, 210) if sampled else np.ones(210), rng.integers(0, groups, 210)
    options = {"reference": reference, "method": "covariates", "metric": "euclidean", "matches": 2}
    options["caliper"] = None if sampled else caliper and 0.7
    means, expected = by_loops(naive.Match(arm, x, **options), y, s, group, bool(correction))
    design = fm.match(arm, x, sampling_weights=s if sampled else None, **options)
    for variance in ("joint", "sample"):
        found = design.estimate(y, correction=correction, variance=variance, by=group if groups > 1 else None)
        np.testing.assert_allclose(np.ravel(found.means), means.ravel(), atol=1e-10)
        np.testing.assert_allclose(found.covariance, expected[variance], atol=1e-10)


@pytest.mark.parametrize("reference", [None, 0])
def test_clustered_matching_sums_each_units_contribution(reference):
    y, arm, x = simulated(900, 2, 2)
    rng, options = np.random.default_rng(0), {"reference": reference, "method": "covariates", "metric": "euclidean"}
    s, group, clusters = rng.uniform(1, 4, 900), rng.integers(0, 2, 900), np.arange(900) // 3
    _, expected = by_loops(naive.Match(arm, x, **options), y, s, group, True)
    found = fm.estimate(y, arm, x, sampling_weights=s, by=group, clusters=clusters, correction="linear", **options)
    np.testing.assert_allclose(found.covariance, clustered(expected["phi"], clusters), atol=1e-12)


def sandwich(y, arm, x, s, group, target, correction):
    """Weighting's means, and each unit's influence, from numerically differentiated estimating equations."""
    arms, groups, base = arm.max() + 1, group.max() + 1, naive.regressors(x)
    received, member = arm[:, None] == np.arange(arms), group[:, None] == np.arange(groups)
    d, normalised = np.column_stack([base, member[:, 1:]]), correction is None or target == "overlap"
    link = sm.families.links.Logit() if correction == "logistic" else sm.families.links.Identity()
    sizes = np.cumsum([base.shape[1] * (arms - 1), d.shape[1] * arms * bool(correction), groups * arms])

    def equations(point):
        alpha, beta, offsets, means = np.split(point, sizes)
        offsets, means = offsets.reshape(groups, arms), means.reshape(groups, arms)
        r = softmax(np.column_stack([np.zeros(len(y)), base @ alpha.reshape(-1, arms - 1)]), axis=1)
        tilt = 1 / (1 / r).sum(1) if target == "overlap" else np.ones(len(y)) if target is None else r[:, target]
        aimed = (received[:, target] if isinstance(target, int) else tilt)[:, None, None]
        mu = link.inverse(d @ beta.reshape(-1, arms)) if correction else np.zeros(r.shape)
        weights, e = (received * tilt[:, None] / r)[:, None], (y[:, None] - mu)[:, None]
        parts = [
            base[:, :, None] * (received - r)[:, None, 1:],
            (d[:, :, None] * received[:, None] * e)[:, : len(beta)],
            member[:, :, None] * (weights * e - (weights if normalised else aimed) * offsets),
            member[:, :, None] * aimed * (mu[:, None] + offsets - means),
        ]
        return s[:, None] * np.column_stack([part.reshape(len(y), -1) for part in parts])

    point = root(lambda own: equations(own).sum(0), np.zeros(sizes[-1] + groups * arms), tol=1e-13).x
    slopes = [(equations(point + step) - equations(point - step)).sum(0) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    return point[sizes[-1] :], np.linalg.solve(np.transpose(slopes), equations(point).T)[sizes[-1] :].T


@pytest.mark.parametrize("correction", [None, "linear", "logistic"])
@pytest.mark.parametrize("target", [None, 1, "overlap"])
@pytest.mark.parametrize("groups", [1, 2])
def test_weighting_equals_a_differentiated_sandwich(groups, target, correction):
    rows = 1500  # so that no subgroup has few events
    y, arm, x = simulated(rows, 3, 2, confounding=0.4)
    y, rng = (y + np.random.default_rng(1).logistic(size=rows) > 1) * 1.0, np.random.default_rng(0)
    s, group, clusters = rng.uniform(1, 4, rows), rng.integers(0, groups, rows), np.arange(rows) // 3
    means, phi = sandwich(y, arm, x, s, group, target, correction)
    design = fm.weight(arm, x, sampling_weights=s, **{"target" if target == "overlap" else "reference": target})
    for cluster_ids, expected in ((None, phi.T @ phi), (clusters, clustered(phi, clusters))):
        effects = design.estimate(y, correction, by=group if groups > 1 else None, clusters=cluster_ids)
        np.testing.assert_allclose(np.ravel(effects.means), means, atol=1e-8)
        np.testing.assert_allclose(effects.covariance, expected, atol=1e-8)


def test_sampling_weights_equal_r():
    table, stored = trial().query("arm != 'C'"), json.loads((REFERENCE / "sampling.json").read_text())
    options = {"data": table, "sampling_weights": 1 + np.arange(len(table)) % 5 / 2}
    for estimand, reference in (("ATT", "A"), ("ATE", None)):
        matched = fm.estimate(
            "y",
            "arm",
            ["band", "female"],
            reference=reference,
            method="covariates",
            metric="standardized",
            correction=None,
            **options,
        )
        assert matched.pairwise().estimate[0] == pytest.approx(stored[estimand], rel=1e-10)
    fixed = fm.weight("arm", TRIAL_COVARIATES, **options).scores
    weighted = fm.weight("arm", TRIAL_COVARIATES, scores=fixed, **options).estimate(
        "y", clusters=np.arange(len(table)) // 2
    )
    np.testing.assert_allclose(
        weighted.pairwise().loc[0, ["estimate", "std_error"]].astype(float), stored["svyglm"], rtol=1e-7
    )


@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_whole_sampling_weights_are_copies_and_their_scale_is_nothing(make):
    y, arm, x = simulated(300)
    copies = np.random.default_rng(0).integers(0, 4, 300)
    one, scaled = (make(arm, x, sampling_weights=copies * scale).estimate(y, correction="linear") for scale in (1, 1e7))
    repeated = make(arm.repeat(copies), x.repeat(copies, 0)).estimate(y.repeat(copies), correction="linear")
    np.testing.assert_allclose(one.means, repeated.means)
    assert_same_effects(one, scaled)
    assert json.loads(one.to_json())["dropped"] == {"sampling weight of zero": (copies == 0).sum()}


@pytest.mark.parametrize("correction", [None, "linear", "boosted"])
def test_subgroups_add_up_to_the_whole(correction):
    y, arm, x = simulated(900)
    level = np.array(["low", "middle", "high"])[np.digitize(x[:, 0], [-0.5, 0.5])]
    found = fm.estimate(y, arm, x, reference=0, by=level, correction=correction)
    shares = [np.mean(level[arm == 0] == own) for own in found]
    np.testing.assert_allclose(shares @ found.means, found.overall.means)
    assert found["high"].means[2] - found["high"].means[0] > found["low"].means[2] - found["low"].means[0] + 0.5


def test_a_subgroup_that_is_badly_balanced_says_so_until_it_is_matched_exactly():
    y, arm, x = simulated(1500)
    x[:, 3] = level = np.arange(1500) % 2 > 0
    loose, exact = (fm.estimate(y, arm, x, by=level, exact=own, correction="linear") for own in (None, level))
    assert "Poor balance in the subgroup: the arms differ from it or each other in 'x3'" in loose[True].warnings[-1]
    assert not exact.warnings


def test_few_clusters_widen_the_interval_and_warn():
    y, arm, x = simulated(600)
    few = fm.estimate(y, arm, x, clusters=np.arange(600) // 60, correction="linear")
    row = few.pairwise(adjust=None).iloc[0]
    assert (row.upper - row.estimate) / row.std_error > 2.25 and "has only 10 of 'clusters'" in few.warnings[-1]
    with pytest.raises(fm.InputError, match="is in one cluster"):
        fm.estimate(y, arm, x, clusters=arm)


def test_overlap_weights_balance_two_arms_exactly():
    y, arm, x = simulated(500, 2, confounding=2)
    design = fm.weight(arm, x, target="overlap")
    assert design.balance().table.after.max() < 1e-10 and "overlap population" in str(design.estimate(y))


def test_trimming_keeps_the_units_that_could_have_had_any_arm_and_refits():
    y, arm, x = simulated(900, confounding=1.5)
    kept = fm.weight(arm, x).scores.min(1) >= 0.2 / 3
    trimmed = fm.estimate(y, arm, x, trim=True)
    assert_same_effects(trimmed, fm.estimate(y[kept], arm[kept], x[kept]))
    assert "at least 0.0667 of every arm" in " ".join(str(trimmed).split()) and 0 < kept.mean() < 0.9


def test_several_outcomes_and_their_own_covariates():
    table = trial().assign(high=lambda own: own.y > own.y.median())
    design = fm.match("arm", ["age", "bmi"], data=table)
    both = design.estimate(["y", "high"], outcome_covariates="~ age + bmi + pain")
    assert list(both) == ["y", "high"]
    same_match = fm.match("arm", ["age", "bmi", "pain"], data=table, scores=design.scores)
    for name, effects in both.items():
        assert_same_effects(effects, same_match.estimate(name))
    answers = np.where(table.high, "yes", "no").tolist()
    assert_same_effects(design.estimate(answers), design.estimate("high"))
    with pytest.raises(fm.InputError, match="Give it one role"):
        design.estimate("y", outcome_covariates=["age", "y"])


def test_listed_pairs_share_ties_by_sampling_weight():
    _, arm, x = simulated(300, tied=True)
    s = np.random.default_rng(0).uniform(1, 4, 300)
    design = fm.match(arm, x, sampling_weights=s)
    pairs = design.pairs()
    np.testing.assert_allclose(np.bincount(pairs.donor, pairs.weight * s[pairs.unit] / s.mean()), design.weights)
