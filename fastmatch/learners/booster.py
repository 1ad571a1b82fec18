"""The booster: a ridge regression with gradient-boosted trees on top, fitted once for each fold.

**The model.** A row with the features z has, in arm w, the predictor

    η = a(w) + z′b(w) + the sum of the trees,

and a link turns η into the mean μ. The regression carries the fit beyond an arm's range, where trees stay level. The
trees add the bends and interactions that the regression lacks.

**The loss** is the weighted sum of the rows' deviances (`losses.py`). For every link, adding a small amount f to the
predictor of a row with the weight v changes the loss by about

    −g f + h f² / 2,    where g = v (y − μ) and h = v dμ/dη.

Here g is called the row's *gradient*, though it points downhill, and h its *curvature*.

**The Newton step.** Let the change be f = c·s, for some shape s such as a step in one feature. The loss then changes
by −c Σ g s + c² Σ h s² / 2, which is least at

    c = Σ g s / Σ h s²,    where it has fallen by half of the *gain*, (Σ g s)² / Σ h s².

That is least squares of the working residuals g / h on s, with the weights h. If the residuals are only noise, the
gain of a given shape is about φ times a χ² on one degree of freedom, where φ = Σ g² / Σ h is the *noise* variance.

**What a node fits.** A node of a usual tree fits one step. Here it fits a constant, a line in one feature, and a step
or a bend at one knot of that feature, choosing the feature and the knot with the greatest gain. It then splits its
rows at the knot, and its children fit what it left. Lines and bends follow a smooth surface with far fewer trees than
steps alone. A tree is either shared by the arms or has a root for each arm, and some trees are multiplied by a second
feature (`products.py`). The algebra is in the kernels' `boost/splitting.py`.

**Shrinkage** comes twice. Each coefficient of a node is multiplied by max(0, 1 − 4φ / gain), which drops a term that
is within two standard errors of zero and hardly touches a clear one. Then the node's fit is multiplied by the learning
rate, so that later trees can revise it.

**A round** grows about ten trees, and then takes one Newton step of the regression (`ridge.py`) on what they leave.

**Stopping.** The folds' models advance together, round by round. After each round, their losses on their own held-out
rows are summed. When that sum stalls, every fold goes back to the same round: the last that was about as good as the
best. So the held-out rows choose one number, the number of rounds, and no coefficient.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastmatch.arrays import Array
from fastmatch.learners.features import Features, Predictor
from fastmatch.learners.losses import constant_predictor, losses, mean_and_slope, squared_errors
from fastmatch.learners.products import Product, ProductSearch, product_mean_squares
from fastmatch.learners.ridge import Ridge
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.boost.binning import padded_length, take_rows
from fastmatch_kernels.boost.growing import IDENTITY, Training, grow
from fastmatch_kernels.boost.scheduling import FEATURES_PER_TREE, new_history
from fastmatch_kernels.boost.trees import TreePlan, Trees
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.threads import Workers

# The learning rate. A lower one overfits less, and needs more trees in proportion. It can be as high as this because
# each node is already shrunk by its evidence.
_RATE = 0.4

# With more features than a tree can try, they take turns, so a tree may miss the best one. The steps are then shorter
# and a round has twice the trees, which takes longer but meets each feature more often.
_WIDE_RATE = 0.25

# The depths of one round's trees. A tree of depth d can fit an interaction of d features, but its lowest nodes have
# few rows, and each level is a pass over the data. A longer round refits the regression and checks the error less
# often, which saves time but overshoots the best number of trees by more.
_DEPTHS = (2, 2, 3) * 3
_PRODUCT_DEPTH = 2  # The multiplier already brings one more feature in.

# Boosting stops when the last _PATIENCE rounds have cut the best held-out error by less than the share _LEAST_PROGRESS.
# More patience, or a smaller share, spends time on ever smaller gains. Less may stop at one unlucky round.
_PATIENCE = 2
_LEAST_PROGRESS = 0.003
_MOST_ROUNDS = 100  # This bounds the time on an outcome with next to no noise, whose error may never stall.

# The last round whose error is within this share of the best is kept. Stopping early shrinks the fit, and a shrunken
# fit leaves bias in an effect, which does not average out as noise does. A larger share trades noise for less bias.
_NEARLY_BEST = 0.01

# A step of the regression is halved while it multiplies the training loss by more than this. The factor is above 1
# because a step under a heavier penalty rightly raises the loss. A much larger one would let Newton's method diverge.
_MOST_LOSS_RATIO = 1.05
_SHORTEST_STEP = 1e-6  # on the scale of the link; the halving ends here

# The regression alone is fitted first. It need not converge fully, since every round takes another step. A step's
# length is the root mean square change of the predictor, in standard deviations of the noise. Smaller limits give a
# closer start and take more passes over the data.
_FEWEST_FIRST_STEPS = 3  # The penalties need a few updates, even where one step solves the regression.
_MOST_FIRST_STEPS = 12
_CONVERGED_STEP = 0.02
_STALE_CURVATURE_STEP = 0.15  # After a longer step, Σ h d d′ is computed anew, which is the dearest part of a step.

# With fewer values (rows × features) than this, a round is too short to repay handing the folds to threads.
_WORTH_THREADS = 20_000

_TINY = 1e-300
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Problem(NamedTuple):
    """What is to be learned. The arrays have an entry for each row of the sample."""

    y: Array
    weight: Array
    arm: Array
    arms: int
    link: int  # IDENTITY, LOGIT or LOG


class Booster:
    """The models of all the folds.

    Making one fits the regression alone, which is cheap, so that links can be compared before `boost` adds trees.
    """

    def __init__(self, features: Features, problem: Problem, workers: Workers) -> None:
        self.problem = problem
        self._features = features
        self._workers = workers
        folds = features.folds
        fold_of_row = folds.fold[folds.sample]
        self._fits = self._map(lambda fold: _FoldFit(features, problem, fold_of_row == fold), range(folds.count))
        self.errors = [sum(fit.held_out_loss() for fit in self._fits)]  # after 0, 1, 2, … rounds

    def squared_error(self) -> float:
        """Give the weighted sum of the squared held-out residuals, as the models stand."""
        return sum(fit.held_out_squared_error() for fit in self._fits)

    def boost(self) -> list[Predictor]:
        """Add rounds of trees until the held-out error stalls, and give each fold's model."""
        problem = self.problem
        mean_squares = product_mean_squares(self._features.z, problem.arm, problem.weight, problem.arms)
        while len(self.errors) <= _MOST_ROUNDS and not _has_stalled(self.errors):
            self.errors.append(sum(self._map(lambda fit: fit.add_round(mean_squares), self._fits)))
        rounds = _rounds_to_keep(self.errors)
        return [self._features.predictor(fit.coefficients[rounds], fit.trees[:rounds]) for fit in self._fits]

    def explained_by_trees(self) -> float:
        """Give the fall in held-out error that `boost` has brought, in units of one row's remaining error."""
        remaining = self.errors[_rounds_to_keep(self.errors)]
        return len(self.problem.y) * (self.errors[0] - remaining) / (remaining + _TINY)

    def _map(self, task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Run a task for each fold. The folds share the threads, so BLAS must start none of its own."""
        with one_blas_thread():
            return self._workers.map(task, items, self._features.z.size > _WORTH_THREADS)


def _has_stalled(errors: list[float]) -> bool:
    if len(errors) <= _PATIENCE:
        return False
    has_improved = min(errors[-_PATIENCE:]) < min(errors[:-_PATIENCE]) * (1 - _LEAST_PROGRESS)
    return not has_improved


def _rounds_to_keep(errors: list[float]) -> int:
    is_nearly_best = np.array(errors) <= min(errors) * (1 + _NEARLY_BEST)
    return int(np.flatnonzero(is_nearly_best)[-1])


def _plan_round(products: list[Product], is_wide: bool) -> list[TreePlan]:
    """List a round's trees: two for each product, with either feature as the multiplier, and then the plain ones."""
    plans = []
    for by_arm, first, second in products:
        plans.append(TreePlan(by_arm=by_arm, multiplier=first, partner=second, depth=_PRODUCT_DEPTH))
        plans.append(TreePlan(by_arm=by_arm, multiplier=second, partner=first, depth=_PRODUCT_DEPTH))
    depths = _DEPTHS * 2 if is_wide else _DEPTHS
    return plans + [TreePlan(depth=depth) for depth in depths]


def _padded(values: Array) -> Array:
    """Append zeros, so that the kernels can read the values in whole vectors."""
    return np.pad(values, (0, padded_length(len(values)) - len(values)))


class _FoldFit:
    """The model that is fitted without one fold. It tracks the predictor of the held-out rows too.

    Attributes:
        trees: The trees of each round.
        coefficients: The regression's coefficients after 0, 1, 2, … rounds.
    """

    def __init__(self, features: Features, problem: Problem, is_held_out: Array) -> None:
        # The rows are sorted into blocks: each arm's training rows, and then each arm's held-out rows.
        self._arms = problem.arms
        order, starts = group_rows((is_held_out * self._arms + problem.arm).astype(np.int32), 2 * self._arms)
        self._blocks = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
        self._training = slice(0, int(starts[self._arms]))
        self._held_out = slice(self._training.stop, len(order))

        self._z = features.z.take(order, axis=0)
        self._weight = problem.weight[order]
        self._training_arm = problem.arm[order[self._training]]
        self._data = Training(
            bins=take_rows(features.binned, order),
            starts=starts.astype(np.int64),
            outcome=_padded(problem.y[order]),
            weight=_padded(self._weight[self._training]),
            predictor=np.zeros(padded_length(len(order))),
            bin_values=features.bins.values,
            bin_counts=features.bins.counts,
            link=problem.link,
        )
        feature_count = self._z.shape[1]
        self._history = new_history(feature_count)
        self._ridge = Ridge(self._arms, feature_count + 1)
        self._product_search = ProductSearch(self._z[self._training], self._training_arm)

        self._fit_regression()
        self.trees: list[Trees] = []
        self.coefficients = [self._ridge.coefficients]

    def add_round(self, mean_squares: Array) -> float:
        """Grow a round of trees, refit the regression, and give the held-out loss. See `product_mean_squares`."""
        gradient, curvature, noise = self._derivatives()
        products = self._product_search.find(gradient, mean_squares * (curvature.sum() * noise))
        is_wide = self._z.shape[1] > FEATURES_PER_TREE
        rate = _WIDE_RATE if is_wide else _RATE
        self.trees.append(grow(self._data, self._history, _plan_round(products, is_wide), rate))
        self._step_regression()
        self.coefficients.append(self._ridge.coefficients)
        return self.held_out_loss()

    def held_out_loss(self) -> float:
        return self._total(losses, self._held_out, self._data.predictor[self._held_out])

    def held_out_squared_error(self) -> float:
        return self._total(squared_errors, self._held_out, self._data.predictor[self._held_out])

    def _total(self, measure: Callable[[Array, Array, int], Array], rows: slice, predictor: Array) -> float:
        """Give the weighted sum of a measure of error over some rows. An overflow counts as infinite, never as NaN."""
        total = float((self._weight[rows] * measure(self._data.outcome[rows], predictor, self._data.link)).sum())
        return total if total < np.inf else np.inf

    def _derivatives(self) -> tuple[Array, Array, float]:
        """Give the training rows' gradients g and curvatures h, and the noise variance φ."""
        data = self._data
        mean, slope = mean_and_slope(data.predictor[self._training], data.link)
        weight = self._weight[self._training]
        gradient = weight * (data.outcome[self._training] - mean)
        curvature = weight * slope
        return gradient, curvature, float((gradient * gradient).sum() / curvature.sum())

    def _fit_regression(self) -> None:
        """Fit the regression by Newton's method, before there are any trees."""
        data = self._data
        if data.link != IDENTITY:
            intercept = constant_predictor(data.outcome[self._training], self._weight[self._training], data.link)
            self._ridge.coefficients[:, 0] = intercept
            data.predictor[:] = intercept
        needs_curvature = True
        for steps_taken in range(1, _MOST_FIRST_STEPS + 1):
            if needs_curvature:
                self._set_curvature()
            length = self._step_regression()
            if length < _CONVERGED_STEP and steps_taken >= _FEWEST_FIRST_STEPS:
                break
            needs_curvature = data.link != IDENTITY and length > _STALE_CURVATURE_STEP

    def _set_curvature(self) -> None:
        curvature = self._derivatives()[1]
        z = self._z[self._training]
        origin = np.zeros(z.shape[1])
        self._ridge.set_curvature(weighted_grams(z, self._training_arm, curvature, origin, self._arms))

    def _step_regression(self) -> float:
        """Take one Newton step of the regression, and give its length in standard deviations of the noise."""
        gradient, curvature, noise = self._derivatives()
        training_blocks = self._blocks[: self._arms]
        arm_gradients = np.array([[gradient[rows].sum(), *gradient[rows] @ self._z[rows]] for rows in training_blocks])
        if not np.isfinite(arm_gradients).all():  # The trees have overflowed, and the held-out error will say so.
            return 0.0
        step = self._ridge.step(arm_gradients, noise)

        change = np.empty(len(self._z))  # in each row's predictor
        origin = np.zeros(self._z.shape[1])
        for rows, arm_step in zip(self._blocks, itertools.cycle(step)):
            predict(self._z[rows], change[rows].reshape(-1, 1), origin, arm_step.reshape(1, -1).copy())
        if self._data.link != IDENTITY:  # The loss is not quadratic, so a full step can overshoot.
            predictor = self._data.predictor[self._training]
            highest_loss = _MOST_LOSS_RATIO * self._total(losses, self._training, predictor)
            while (
                self._total(losses, self._training, predictor + change[self._training]) > highest_loss
                and np.abs(change).max() > _SHORTEST_STEP
            ):
                change /= 2
                step /= 2

        self._data.predictor[: len(change)] += change
        self._ridge.coefficients = self._ridge.coefficients + step  # a new array, as earlier rounds keep the old one
        return float(np.sqrt((curvature * change[self._training] ** 2).sum() / (curvature.sum() * noise + _TINY)))
