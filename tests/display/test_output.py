"""What goes in a paper: summaries, ratios, and the tables of other packages."""

import pickle
import subprocess
import sys

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from panel_data import build, make_panel
from stargazer.stargazer import Stargazer

from orthofe import OrthoError, OrthoLogit, OrthoOLS

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
LOGIT, LINEAR = make_panel(), make_panel("ols").rename(columns={"region": "my_region"})


@pytest.mark.parametrize(("kind", "heading"), [("logit", "odds ratio"), ("poisson", "rate ratio")])
def test_ratios(kind, heading):
    fit = build(kind, make_panel(kind)).fit()
    plain, ratios = fit.tidy(0.1), fit.tidy(0.1, eform=True)
    expected = [fit.params, fit.bse, fit.tvalues, fit.pvalues, *fit.conf_int(0.1).T.to_numpy()]
    np.testing.assert_allclose(plain.T, expected)
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(ratios[ends], np.exp(plain[ends]))
    np.testing.assert_allclose(ratios.std_error, fit.bse * np.exp(fit.params))
    np.testing.assert_allclose(ratios.p_value, fit.pvalues)
    text = str(fit.summary(eform=True))
    assert heading in text and f"{ratios.estimate['x']:.4f}" in text


def test_only_coefficients_of_a_log_scale_are_exponentiated():
    assert list(build("ols", LINEAR).fit().tidy(eform=True).index) == ["x", "d"]
    with pytest.raises(OrthoError, match="no odds or rate ratio"):
        build("probit", LOGIT).fit().summary(eform=True)


def test_period_dummies_come_last_in_the_summary_alone():
    fit = OrthoOLS.from_formula("y ~ x + C(t) | id", LINEAR).fit()
    dummies = [f"C(t)[T.{t}]" for t in range(1, 5)]
    assert list(fit.params.index) == list(fit.tidy().index) == [*dummies, "x", "sigma2"]
    rows = fit.summary(xname=list("abcdef")).tables[1].rows[1:]
    assert [row[0] for row in rows] == list("eabcdf") and rows[0][1] == f"{fit.params['x']:.4f}"


@pytest.mark.parametrize(
    ("effects", "options", "dummies"),
    [
        ("id", {}, "C(id)"),
        ("id + t", {"weights": "z"}, "C(id) + C(t)"),
        ("id", {"fe_formula": "1 + t"}, "C(id) * t"),
    ],
)
def test_r_squared_is_that_of_least_squares_on_dummies(effects, options, dummies):
    fit = OrthoOLS.from_formula(f"y ~ x + d | {effects}", LINEAR, **options).fit()
    weights = LINEAR.z if "weights" in options else 1.0
    whole, bare = (
        smf.wls(f"y ~ {x}{dummies}", LINEAR, weights=weights).fit() for x in ("x + d + ", "")
    )
    fit.remove_data()
    assert fit.rsquared == pytest.approx(whole.rsquared)
    assert fit.rsquared_within == pytest.approx(1 - whole.ssr / bare.ssr)
    assert f"{fit.rsquared_within:.4f}" in str(fit)


def test_results_show_their_summary():
    fit = build("logit", LOGIT).fit()
    assert not hasattr(fit, "rsquared") and "statsmodels" in str(type(fit))
    for shown in (
        fit,
        pickle.loads(pickle.dumps(fit)),
        fit.get_margeff(),
        fit.get_margeff().as_results(),
    ):
        assert str(shown) == repr(shown) == str(shown.summary())
        assert shown._repr_html_() == shown.summary().as_html()


def test_the_summary_says_which_constant_units_leave():
    data = make_panel(lengths=(2, 6))
    text = " ".join(str(build("logit", data).fit()).split())
    assert "left out for a constant outcome have too few rows" in text and "longer ones" in text


def table_of_models():
    two_way = OrthoOLS.from_formula("y ~ x | id + t", LINEAR).fit(cluster="my_region")
    logit = OrthoLogit.from_formula("y ~ x + C(t) | id", LOGIT, order=3).fit()
    return [smf.ols("y ~ x", LINEAR).fit(), two_way, logit, logit.get_margeff().as_results()]


def test_maketables_shows_the_effects_the_clusters_and_the_order():
    table = maketables.ETable(table_of_models(), coef_fmt="b*").df
    assert table.loc["fe"].to_numpy().tolist() == [["-", "x", "x", "x"]] * 2
    stats = table.loc["stats"]
    assert list(stats.loc["S.E. type"])[1:] == ["by: my_region", "by: id", "by: id"]
    assert list(stats.loc["Clusters"]) == ["-", "40", "120", "120"]
    assert list(stats.loc["Order"]) == ["-", "2", "3", "3"]
    coefficients = table.loc["coef"].iloc[:, 1]
    assert "***" in coefficients["x"] and "*" not in coefficients["sigma2"]


def test_stargazer_shows_them_too():
    models = table_of_models()
    lines = [" ".join(line.split()) for line in Stargazer(models).render_latex().splitlines()]
    assert r"Fixed effects & & id, t & id, t & id, t \\" in lines
    assert r"Standard errors & & by: my\_region & by: id & by: id \\" in lines
    assert r"Clusters & & 40 & 120 & 120 \\" in lines and r"Order & & 2 & 3 & 3 \\" in lines
    assert "*" not in next(line for line in lines if line.startswith("sigma2"))
    assert "by: my_region" in Stargazer(models).render_html()
    assert "Order" not in Stargazer(models[:1]).render_latex()


def test_a_small_estimate_keeps_its_digits_in_every_table():
    fit = OrthoOLS.from_formula("y ~ x | id", LINEAR.assign(x=-1e6 * LINEAR.x)).fit()
    for shown in (fit, fit.get_margeff().as_results()):
        for text in (
            maketables.ETable([shown]).make(type="tex"),
            Stargazer([shown]).render_latex(),
        ):
            assert f"{fit.params.x:.1e}" in text and f"({fit.bse.x:.1e})" in text
    assert f"{fit.params.x:.3e}" in str(fit.summary2())


def test_a_name_with_a_leading_underscore_is_in_the_legend():
    fit = build("ols", LINEAR.assign(_half=LINEAR.id % 2)).fit()
    figure = fit.get_margeff(atexog={"x": [0, 1]}, by="_half").plot("x", ax=Figure().subplots())
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["_half=0", "_half=1"]


def test_a_model_of_effects_alone_has_a_summary_and_tables():
    fit = OrthoLogit.from_formula("y ~ 1 | id", LOGIT).fit()
    assert fit.tidy(eform=True).empty and fit.conf_int().shape == (0, 2) and "Logit" in str(fit)
    assert "by: id" in Stargazer([fit]).render_latex()
    assert maketables.ETable([fit, build("logit", LOGIT).fit()]).df.loc["fe"].size == 2
    with pytest.raises(OrthoError, match="nothing to draw"):
        fit.plot_coefficients()


def test_table_packages_may_be_imported_after_the_fit(tmp_path):
    build("logit", LOGIT).fit().save(tmp_path / "fit.pickle", remove_data=True)
    script = """
import sys, orthofe
fit = orthofe.OrthoResults.load(sys.argv[1])
fit.params
from stargazer.stargazer import Stargazer
assert "by: id" in Stargazer([fit]).render_latex()
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "fit.pickle"], check=True)
