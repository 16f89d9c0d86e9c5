"""Published figures for event studies, gravity, censoring and lags."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_data import SHARED_DATA

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson, OrthoTobit

pytestmark = [
    pytest.mark.skipif(not SHARED_DATA.exists(), reason="the data sets are not here"),
    pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning"),
]


def read(name):
    return pd.read_csv(SHARED_DATA / f"{name}.csv")


def test_three_way_gravity_is_near_the_correction_of_weidner_and_zylkin():
    formula = "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp"
    mle, ours = (OrthoPoisson.from_formula(formula, read("gravity"), order=q).fit() for q in (1, 2))
    assert mle.params["fta"] == pytest.approx(0.178029, abs=2e-6)
    assert ours.params["fta"] == pytest.approx(0.170372, abs=0.1 * 0.041956)
    assert ours.bse["fta"] == pytest.approx(0.041956, rel=0.05)


def test_an_event_study_with_a_covariate_is_etwfes():
    data = read("mpdta").rename(columns={"first.treat": "first"})
    formula = "lemp ~ sunab(first, year) * lpop + C(year):lpop | countyreal + year"
    result = OrthoOLS.from_formula(formula, data).fit()
    overall = result.get_att(sampling=False)
    assert_allclose(overall.params, -0.0506, atol=5e-5)
    assert_allclose(overall.bse, 0.0125, rtol=0.06)
    events = [-0.0332, -0.0573, -0.1379, -0.1095]
    assert_allclose(result.get_att(by="event").params, events, atol=5e-5)


def test_the_effect_on_the_treated_is_fixests():
    formula = "y ~ x1 + sunab(year_treated, year, pre=True) | id + year"
    found = OrthoOLS.from_formula(formula, read("base_stagg")).fit().get_att(sampling=False)
    assert_allclose(found.params, -1.1337494, atol=1e-6)
    assert_allclose(found.bse, 0.2050705, rtol=0.06)


def test_a_tobits_mle_is_survregs():
    formula, data = "lw ~ union + tenure + D + D2 | idcode", read("nlswork_tobit")
    result = OrthoTobit.from_formula(formula, data, lower=None, upper=1.9, order=0).fit()
    expected = [0.0878979, 0.0215777, 0.2925245, 0.1374952, 0.0440046]
    assert_allclose(result.params, expected, atol=1e-6)


def test_a_nearly_absorbing_outcome_gives_clogits_estimates():
    formula, data = "nev_mar ~ ln_wage + south | idcode + year", read("nlswork_never_married")
    result = OrthoLogit.from_formula(formula, data, order="full").fit(cov_type="nonrobust")
    expected = [[0.43589, -0.79713], [0.31696, 0.47439]]
    assert_allclose([result.params, result.bse], expected, atol=2e-5)


def test_a_linear_lag_at_the_mle_on_arellano_and_bonds_firms():
    data = read("empluk").assign(n=lambda d: np.log(d.emp))
    formula = "n ~ lag(n) + np.log(wage) + np.log(capital) | firm"
    result = OrthoOLS.from_formula(formula, data, time="year").fit(first_step="mle")
    assert_allclose(np.sort(result.params[:3]), [-0.460953, 0.242914, 0.779552], atol=2e-6)
