"""Dummies that are held sparse give the numbers and the messages of dense ones."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson, OrthoTobit
from orthofe.arrays import whitener
from orthofe.engine import mixed

SUNAB = "sunab(cohort, year)"


def staggered(units=140, periods=8, cohorts=(np.nan, 3, 4, 6)):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"id": unit, "year": year, "x": rng.normal(size=len(unit))})
    data["cohort"] = np.array(cohorts)[unit % len(cohorts)]
    data["D"] = 1 * (data.year >= data.cohort)
    index = 0.5 * (data.x + data.D + rng.normal(size=units)[unit])
    data["z"], data["n"] = index + rng.logistic(size=len(unit)), rng.poisson(np.exp(index - 1))
    data["y"], data["w"] = 1 * (data.z > 0), rng.uniform(1, 2, units)[unit]
    # One cell, one period and one unit without variation.
    data.loc[(data.cohort == 4) & (data.year == 5), ["y", "n"]] = 0
    data.loc[(data.year == 0) | (data.id == 1), "n"] = 0
    return data.assign(hours=data.z.clip(0))


def test_it_is_indexed_and_multiplied_as_its_array_is():
    rng = np.random.default_rng(0)
    whole = rng.uniform(-1, 3, (9, 5)) * (rng.random((9, 5)) < 0.5)
    own = mixed.MixedMatrix.of_columns(whole.T, 9, np.array([1, 0, 1, 1, 0], dtype=bool))
    rows, columns = np.array([[3, 0], [3, 8]]), np.array([4, 2, 3])
    keys = rows, whole[:, 0] > 0, slice(2, 6), np.ix_(rows[0], columns), (rows[1], 2)
    for key in (*keys, *((slice(None), which) for which in (2, -1, columns, slice(0)))):
        assert_array_equal(own[key], whole[key])
    jobs = np.negative, np.abs, list, lambda m: np.ptp(m, axis=0), lambda m: m.any(axis=1)
    for job in (*jobs, lambda m: m @ whole.T, lambda m: m.T @ whole, lambda m: m.mean(axis=0)):
        assert_allclose(job(own), job(whole))
    assert_array_equal(mixed.beside(whole, own), np.hstack([whole, whole]))
    assert_array_equal(mixed.rows_of(own, rows.ravel()), whole[rows.ravel()])


def test_a_large_matrix_is_whitened_as_a_stack_is():
    root = np.random.default_rng(0).normal(size=(90, 70))
    root[:, 50] = root[:, 3] - root[:, 40]
    gram = (root.T @ root)[..., None]
    assert_allclose(whitener(gram), whitener(np.tile(gram, 2))[..., :1], atol=1e-9)


@pytest.mark.parametrize(
    "model, formula, options",
    [
        (OrthoOLS, f"z ~ {SUNAB} + x + I(2 * x) | id + year", {}),
        (OrthoOLS, f"z ~ {SUNAB} * x + C(year) | id", {}),
        (OrthoPoisson, f"n ~ x + {SUNAB} | id + year", {"weights": "w"}),
        (OrthoLogit, f"y ~ x + {SUNAB} | id + year", {}),
        (OrthoLogit, f"y ~ x + {SUNAB} | id + year", {"order": 0}),
        (OrthoTobit, f"hours ~ {SUNAB} | id", {"order": 2}),
    ],
)
def test_a_fit_is_the_same_in_both_forms(model, formula, options, monkeypatch):
    def everything():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = pickle.loads(pickle.dumps(model.from_formula(formula, data, **options).fit()))
            effects = result.get_att(by="event")
            # The projection on all the effects also corrects the variance's scores for the years.
            errors = result.bse.drop("sigma2", errors="ignore")
            numbers = result.params, errors, effects.params, effects.bse, result.predict(data)
        counts = result.nobs, result.df_resid, result.model.exog.sum()
        return result, [*numbers, counts], [str(one.message) for one in said]

    data = staggered()
    _, expected, messages = everything()
    monkeypatch.setattr(mixed, "LEAST_CELLS", 0)
    result, found, said = everything()
    assert isinstance(result.model._specification.exog, mixed.MixedMatrix)
    assert said == messages
    for own, other in zip(found, expected):
        assert_allclose(own, other, rtol=1e-5, atol=1e-7)


def test_many_cohorts_need_less_memory_than_their_dummies_would_fill(monkeypatch):
    monkeypatch.setattr(mixed, "LEAST_CELLS", 1_000_000)
    data = staggered(2_000, 24, (np.nan, *range(8, 24)))
    tracemalloc.start()
    try:
        result = OrthoOLS.from_formula(f"z ~ {SUNAB} | id + year", data).fit()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) * len(result.params)
