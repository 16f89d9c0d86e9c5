"""The moments for lags and feedback: their exact means, and their derivatives."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sequential_data import autoregression, feedback

from orthofe import OrthoOLS, OrthoPoisson

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


def equation_of(model, first_step, working=None):
    fold = model._specification.problem(False).fold(first_step)
    model._specification.hold_working_values(fold, {"moments": working})
    return fold.equation


@pytest.mark.parametrize("lags", [(0.9,), (1.1, -0.4), (0.3, 0.2, 0.4)])
@pytest.mark.parametrize("first_step", ["shrink", "mle"])
def test_the_lags_moments_have_mean_zero_for_any_effects_and_variances(lags, first_step):
    # The moments are quadratic in the errors, so these points of equal weight give their mean.
    rng, count, length = np.random.default_rng(1), len(lags), 19
    seen = np.delete(np.arange(length), [count + 5, 2 * count + 8])
    sizes = rng.uniform(0.3, 3, length) if first_step == "shrink" else np.full(length, 1.7)
    errors = np.sqrt(length) * np.vstack([np.diag(sizes), -np.diag(sizes)])
    x, before = rng.normal(size=length), rng.normal(size=length) * 5
    y = 7.0 + 0.8 * x + errors
    starts = [seen[0], *seen[1:][np.diff(seen) > 1]]
    for t in range(length):
        initial = any(0 <= t - start < count for start in starts) or t not in seen
        y[:, t] = before[t] if initial else y[:, t] + y[:, t - count : t][:, ::-1] @ lags
    unit, year = np.divmod(np.arange(y.size), length)
    df = pd.DataFrame({"id": unit, "year": year, "x": x[year], "y": y.ravel()})

    options = {"time": "year", "lags": count}
    other = autoregression(60, length).assign(year=lambda own: own.year - 2000)
    working = equation_of(OrthoOLS.from_formula("y ~ x | id", other, **options), first_step).working
    model = OrthoOLS.from_formula("y ~ x | id", df[df.year.isin(seen)], **options)
    scores = equation_of(model, first_step, working).unit_scores(np.r_[0.8, lags, 1.0])[:-1]
    assert len(working.precisions) > 1 or first_step == "mle"
    assert np.abs(scores.mean(axis=1)).max() < 1e-10 < 0.1 < scores.std(axis=1).min()


@pytest.mark.parametrize("model", [OrthoOLS, OrthoPoisson])
def test_the_feedback_moments_have_mean_zero_over_every_history(model):
    rows, linear = [], model is OrthoOLS
    for unit, shocks in enumerate(product((-1, 1), repeat=4)):
        x = 0.3
        for year, shock in zip((0, 1, 3, 4), shocks):
            index, size = 0.5 * x + 0.3 * np.cos(year) + 1.2, 0.1 * year + 0.3 + 0.2 * np.sin(x)
            y = index + size * shock if linear else np.exp(index) * (1 + size * shock)
            rows.append((unit, year, x, np.cos(year), y))
            x = np.sin(3 * y) + x / 2
    df = pd.DataFrame(rows, columns=["id", "year", "x", "w", "y"])
    built = model.from_formula("y ~ x + w | id", df, time="year", predetermined="x")
    scores = equation_of(built, "mle").unit_scores(np.r_[0.5, 0.3, [1.0] * linear])[:2]
    assert np.abs(scores.mean(axis=1)).max() < 1e-10 < 0.01 < scores.std(axis=1).min()


@pytest.mark.parametrize(
    ("model", "data", "options", "first_step"),
    [
        (OrthoOLS, autoregression(90, 9), {"lags": 2}, "shrink"),
        (OrthoOLS, autoregression(90, 9), {"lags": 1}, "mle"),
        (OrthoOLS, feedback(90, 6), {"lags": 1, "predetermined": "x"}, "mle"),
        (OrthoPoisson, feedback(90, 6, True), {"predetermined": "x"}, "mle"),
    ],
)
def test_jacobians_and_row_shares_agree_with_the_moments(model, data, options, first_step):
    data = data.sample(frac=0.9, random_state=0).assign(s=lambda own: 1 + own.id % 3)
    built = model.from_formula("y ~ x + offset(x**2 / 9) | id + year", data, weights="s", **options)
    equation = equation_of(built, first_step)
    theta = equation.start + 0.05
    found, steps = equation.linearize(theta), 1e-5 * np.eye(len(theta))
    slopes = [(equation.moment(theta + d) - equation.moment(theta - d)) / 2e-5 for d in steps]
    assert_allclose(found.jacobian, np.transpose(slopes), 1e-6, 1e-6)
    shares = sum(own.sum(axis=1) @ block.weights for block, own in equation.row_scores(theta))
    assert_allclose(shares, found.moment, 1e-5, 1e-5)


def test_the_working_values_maximise_the_normal_likelihood():
    df = autoregression(300, 5)
    equation = equation_of(OrthoOLS.from_formula("y ~ 1 | id", df, lags=1), "shrink")
    y, working = df.y.to_numpy().reshape(300, 5), equation.working

    def deviance(own):
        root = np.linalg.cholesky(np.diag(1 / own.precisions) + own.prior_variance)
        columns = np.stack([y[:, 1:], y[:, :-1], 1 + 0 * y[:, 1:], y[:, :1] + 0 * y[:, 1:]])
        white = np.linalg.solve(root, columns[..., None]).reshape(4, -1).T
        squares = np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[1][0]
        return 1200 * np.log(squares) + 600 * np.log(root.diagonal()).sum()

    for step in 0.01 * np.vstack([np.eye(5), -np.eye(5)]):
        precisions, prior = np.split(
            np.r_[working.precisions, working.prior_variance] * (1 + step), [4]
        )
        moved = replace(working, precisions=precisions, prior_variance=prior)
        assert deviance(moved) > deviance(working)
