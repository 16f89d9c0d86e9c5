"""The test of serial correlation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ridge_data import KINDS, drawn, every_outcome, fitted, population

from orthofe import (
    NoOrthogonalMomentError,
    OrthoError,
    OrthoLogit,
    OrthoOrderedProbit,
    OrthoPoisson,
    OrthoProbit,
)
from orthofe.exact.persistence import persistence

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


@pytest.mark.parametrize("link", KINDS)
def test_without_sampling_noise_a_true_model_gives_zero(link):
    data = population(link, np.tile([-2.0, 2.0], 20), 4)[0]
    found = fitted(
        link, data, "y ~ x | id", weights="w", fit={"ridge": 1e-6}
    ).test_serial_correlation()
    assert abs(found.statistic) < (1e-3 if link == "logit" else 0.05)
    assert "no sign" in found.message and "no time=" in found.message


@pytest.mark.parametrize("link", KINDS)
@pytest.mark.parametrize("length", [5, 12])
def test_it_finds_correlation_of_either_sign_after_any_fit(link, length):
    for correlation in (0.6, -0.6):
        data = drawn(link, [length] * (1500 // length), correlation=correlation)
        found = fitted(link, data, order=2).test_serial_correlation()
        statistic, pvalue = found
        assert statistic * np.sign(correlation) > 3 and pvalue < 0.003
        assert "lags=1" in found.message and "partial" in str(found)
        assert found.nobs == len(data) - data.id.nunique()


def test_rows_are_put_in_order_of_time():
    data = drawn("logit", [5] * 200, correlation=0.5)
    shuffled, expected = (
        data.sample(frac=1, random_state=0),
        fitted("logit", data).test_serial_correlation(),
    )
    by_name, by_option = (
        fitted("logit", shuffled),
        fitted("logit", shuffled.rename(columns={"t": "s"}), time="s"),
    )
    for result in (by_name, by_option):
        assert_allclose(result.test_serial_correlation().statistic, expected.statistic)
    spellings = (
        fitted("logit", shuffled, f"y ~ x + z {rest}") for rest in ("| t + id", "+ C(t) | id")
    )
    assert_allclose(
        *(result.test_serial_correlation().statistic for result in spellings), rtol=1e-5
    )


def test_copies_of_a_unit_in_one_cluster_add_no_evidence():
    data = drawn("logit", [5] * 200, correlation=0.3)
    twice = data.loc[[*data.index] * 2].assign(id=[*data.id, *(data.id + 200)], g=[*data.id] * 2)
    single, double = fitted("logit", data), fitted("logit", twice, fit={"cluster": "g"})
    assert_allclose(*(one.test_serial_correlation().statistic for one in (single, double)))


def test_with_a_lag_it_pairs_outcomes_two_periods_apart():
    found = fitted("logit", drawn("logit", [6] * 150), lags=1, time="t").test_serial_correlation()
    assert found.nobs == 3 * 150 and found.pvalue > 0.01


def test_it_says_what_it_needs():
    data = drawn("logit", [2] * 100)
    with pytest.raises(OrthoError, match="three rows"):
        fitted("logit", data).test_serial_correlation()
    with pytest.raises(NoOrthogonalMomentError, match="serial correlation rests on"):
        OrthoPoisson.from_formula("y ~ x | id", data).fit().test_serial_correlation()


def says_so(result):
    return "serially correlated" in " ".join(str(result.summary()).split())


def test_the_summary_s_statistic_is_the_conditional_score_for_agreeing_neighbours():
    rng, paths = np.random.default_rng(0), every_outcome(5)
    y, index = rng.integers(2, size=(20, 5)), np.zeros((40, 5))
    # With each path's mirror image there is no trend to fit.
    y = np.vstack([y, y[:, ::-1]])
    agreement, same = (np.diff(paths) == 0).sum(axis=1), paths.sum(axis=1) == y.sum(axis=1)[:, None]
    excess = sum((np.diff(own) == 0).sum() - agreement[m].mean() for own, m in zip(y, same))
    variance = sum(agreement[m].var() for m in same)
    found = persistence(np.repeat(np.arange(40), 5), y.ravel(), index.ravel())
    assert_allclose(found, [2 * excess / variance, excess / np.sqrt(variance)])


@pytest.mark.parametrize(
    ("model", "formula", "order"),
    [
        (OrthoLogit, "y ~ x + z + C(t) | id", "full"),
        (OrthoLogit, "y ~ x + z | t + id", "full"),
        (OrthoProbit, "y ~ x + z | t + id", 0),
        (OrthoOrderedProbit, "I(y + (y * o > 0)) ~ x + z + C(t) | id", 2),
    ],
)
def test_the_summary_tells_correlated_errors_from_a_trend(model, formula, order):
    for correlation in (0.0, 0.7):
        data = drawn("probit", [6] * 600, correlation=correlation, trend=0.3)
        result = model.from_formula(formula, data.sample(frac=1, random_state=0), order=order).fit()
        assert says_so(result) == bool(correlation)


def test_the_summary_s_line_needs_a_time_and_is_kept():
    data = drawn("logit", [12] * 100, correlation=0.7)
    assert not says_so(fitted("logit", data.drop(columns="t"), order=2))
    assert not says_so(fitted("logit", data.assign(t=data.t // 2), order=2))
    assert not says_so(fitted("logit", data, order=2, lags=1, time="t"))
    saved, emptied = (fitted("logit", data, order=2) for _ in range(2))
    emptied.remove_data()
    assert says_so(pickle.loads(pickle.dumps(saved))) and says_so(emptied)
