"""The correction is the mean over random signs that defines it, and removes the bias."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from factor_data import build, gap, jobs
from numpy.testing import assert_allclose

from orthofe import OrthoPoisson
from orthofe.factors import effects, noise
from orthofe.panel.blocks import Panel

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


@pytest.mark.parametrize("name", ["probit", "tobit", "lag"])
def test_the_bias_is_the_mean_over_every_choice_of_signs(name, monkeypatch):
    monkeypatch.setattr(effects, "_ROUGH", 0)
    # The correction holds the prior's mean still, since the moments are orthogonal to it.
    monkeypatch.setattr(Panel, "prior_moves", False)
    result = build(name, jobs(6, 14, 3, seed=3)).fit()
    (fold, theta), spec = result._fit.estimate.folds[0], result._fit.spec
    correction, size = fold.step.correction, len(spec.names)
    fold.step.correction, influence = None, correction.influence()
    targets = list(spec.completed(spec.partial_effects("dydx", True, {}).targets).values())[:1]

    def sums(at):
        return fold.totals(targets, 2, at, spec.sample.row_weights).contributions

    def terms(at):
        return np.hstack([fold.equation.linearize(at).scores[:, :size], sums(at)])

    middle, step, found = terms(theta), 1e-3, []
    for others in product([-1.0, 1.0], repeat=5):
        signs = np.array([1.0, *others])
        up, down = (terms(theta + way * step * signs @ influence) for way in (1, -1))
        bend = (up + down - 2 * middle).sum(axis=0) / (2 * step**2)
        found.append(signs @ (up - down) / (2 * step) + bend)
    plain = sums(theta).sum()
    fold.step.correction = correction
    ours = np.r_[correction.of_moment(fold, theta)[:size], plain - sums(theta).sum()]
    assert_allclose(ours, np.mean(found, axis=0), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["logit", "probit", "weighted", "poisson"])
def test_the_closed_form_and_shared_directions_are_near_the_exact_bias(name, monkeypatch):
    data = jobs(60, 30).assign(firm=lambda d: d.t).sample(frac=0.9, random_state=0)

    def fit():
        result = build(name, data).fit()
        return result, result.get_margeff(), result._fit.estimate.folds[0][0].step.correction

    monkeypatch.setattr(effects, "_ROUGH", 1)
    *closed, used = fit()
    monkeypatch.setattr(effects, "_ROUGH", 0)
    *exact, other = fit()
    assert used.leading and not other.leading
    monkeypatch.setattr(noise, "_FEW_ROWS", 0)
    for found in (closed, fit()[:2]):
        assert max(map(gap, found, exact)) < 0.04


@pytest.mark.parametrize("name", ["logit", "tobit"])
def test_many_levels_leave_the_estimates_where_known_effects_would(name, monkeypatch):
    def misses():
        found = []
        for data in (jobs(700, 5, 140, seed) for seed in range(3)):
            ours, known = (
                build(name, data).fit(),
                build(name, data, "x + offset(effect) | id").fit(),
            )
            found.append(((ours.params - known.params) / ours.bse).iloc[-1])
        return np.mean(found)

    assert abs(misses()) < 0.4
    monkeypatch.setattr(effects, "_NEGLIGIBLE", np.inf)
    assert abs(misses()) > 0.9


def test_gravitys_errors_match_leaving_out_each_pair():
    rng = np.random.default_rng(0)
    i, j, t = np.indices((7, 7, 3)).reshape(3, -1)
    data = pd.DataFrame({"i": i, "j": j, "t": t, "x": rng.normal(size=len(i))})[i != j]
    data["y"] = np.exp(data.x / 2) * rng.gamma(20, 0.05, len(data))
    formula = "y ~ x | i^t + j^t + i^j"
    mle, ours = (OrthoPoisson.from_formula(formula, data, order=q).fit() for q in (1, 2))
    # Each pair's influence, times its influence on a fit to the others.
    dummies = [pd.get_dummies(data[a] * 10 + data[b], dtype=float) for a, b in ("it", "jt", "ij")]
    root, residuals = np.sqrt(mle.fittedvalues.to_numpy()), mle.resid_response.to_numpy()
    columns, pairs = np.hstack(dummies) * root[:, None], dummies[2].to_numpy(bool)
    hat, own = columns @ np.linalg.pinv(columns), dummies[2].to_numpy() * root[:, None]
    net, hat = root * data.x - hat @ (root * data.x), hat - own @ np.linalg.pinv(own)
    total = 0.0
    for rows in pairs.T:
        left_out = np.linalg.solve(np.eye(3) - hat[np.ix_(rows, rows)], (residuals / root)[rows])
        total += (net[rows] @ (residuals / root)[rows]) * (net[rows] @ left_out)
    expected = np.sqrt(total * 42 / 41) / (net @ net)
    assert ours.bse["x"] == pytest.approx(expected, rel=0.02) and expected > 1.1 * mle.bse["x"]
