"""Results behave as statsmodels' do, and nothing inherited returns a wrong number."""

import csv
import io
import os
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from panel_data import KINDS, build, make_panel
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

from orthofe import OrthoError, OrthoLogit

DATA = make_panel()


@pytest.fixture(scope="module")
def result():
    return OrthoLogit.from_formula("y ~ x + d + C(t) | id", DATA).fit()


def test_tests_and_intervals(result):
    cov, params = result.cov_params(), result.params
    assert isinstance(result.model, GenericLikelihoodModel)
    np.testing.assert_allclose(result.conf_int()[1], params + 1.959964 * result.bse, rtol=1e-6)
    gap = result.t_test("x = d")
    assert gap.sd.item() == pytest.approx(np.sqrt(cov.x.x + cov.d.d - 2 * cov.x.d))
    dummies = [name for name in params.index if name.startswith("C(t)")]
    statistic = params[dummies] @ np.linalg.solve(cov.loc[dummies, dummies], params[dummies])
    assert result.wald_test(", ".join(dummies), scalar=True).statistic == pytest.approx(statistic)
    terms = result.wald_test_terms()
    assert list(terms.table.loc["C(t)"]) == pytest.approx(
        [statistic, stats.chi2.sf(statistic, 4), 4]
    )
    assert list(terms.summary_frame().index) == ["C(t)", "x", "d"]
    assert (result.df_model, result.df_resid) == (6, len(DATA) - 120 - 6)


def test_t_tests_use_the_number_of_clusters():
    result = build("logit", DATA).fit(cov_type="cluster", cov_kwds={"groups": "region"}, use_t=True)
    np.testing.assert_allclose(result.pvalues, 2 * stats.t.sf(result.tvalues.abs(), 39))
    assert result.f_test("x = 0").df_denom == result.wald_test_terms().table.df_denom["x"] == 39
    effects = result.get_margeff()
    np.testing.assert_allclose(effects.pvalues, 2 * stats.t.sf(np.abs(effects.tvalues), 39))
    np.testing.assert_allclose(effects.as_results().pvalues, effects.pvalues)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_of_the_likelihood_is_offered(kind):
    result = build(kind, make_panel(kind)).fit()
    for name in ("llf", "llnull", "aic", "bic", "prsquared", "covjac", "bsejac", "bsejhj"):
        assert not hasattr(result, name)
    for name in ("loglike", "loglikeobs", "score", "score_obs", "hessian", "information"):
        with pytest.raises(NotImplementedError):
            getattr(result.model, name)(result.params)
    for attempt in (
        result.get_prediction,
        lambda: result.model.predict(result.params, result.model.exog),
    ):
        with pytest.raises(OrthoError, match="get_counterfactual|get_margeff"):
            attempt()


def test_formulas_see_the_callers_names(result):
    def double(values):
        return 2 * values

    shifted = DATA.d + 0.0  # noqa: F841
    local = OrthoLogit.from_formula("I(y > 0) ~ double(x) + shifted + C(t) | id", DATA).fit()
    np.testing.assert_allclose(local.params * [1, 1, 1, 1, 2, 1], result.params, rtol=1e-7)
    by_dict = OrthoLogit.from_formula(
        "y ~ f(x) + d + C(t) | id", DATA, eval_env={"f": double}
    ).fit()
    np.testing.assert_allclose(
        by_dict.get_margeff().margeff, result.get_margeff().margeff, rtol=1e-7
    )


def test_the_formulaic_engine_changes_nothing(result):
    script = (
        "from panel_data import make_panel; from orthofe import OrthoLogit\n"
        "r = OrthoLogit.from_formula('y ~ x + d + C(t) | id', make_panel()).fit()\n"
        "print(r.t_test('x = d').pvalue, r.wald_test_terms().table.pvalue.iloc[0])"
    )
    environment = {**os.environ, "SM_FORMULA_ENGINE": "formulaic"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    output = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, check=True
    )
    expected = [result.t_test("x = d").pvalue, result.wald_test_terms().table.pvalue.iloc[0]]
    np.testing.assert_allclose(np.array(output.stdout.split(), float), expected)


def test_the_summary_says_how_the_estimates_were_made():
    text = str(build("logit", DATA, order="full").fit(split="half").summary(alpha=0.1))
    for phrase in ("full", "shrink", "half, cross-fit", "robust, 120 units", "Converged", "[0.05"):
        assert phrase in text
    mle = build("logit", DATA, order=0).fit()
    constant = (DATA.groupby("id").y.nunique() == 1).sum()
    assert f"({constant} units): constant outcome" in str(mle.summary())
    assert f"{constant} units have a constant outcome" in " ".join(
        str(build("logit", DATA).fit().summary()).split()
    )
    assert mle.summary2().tables[1]["Coef."].equals(mle.params.rename("Coef."))


class Text(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
def test_names_stay_text():
    name, dropped = '=1+1,"<b>a_$%&\\x{}', "<i>#~^"
    exog = DATA[["x", "effect"]].set_axis([name, dropped], axis=1)
    result = OrthoLogit(DATA.y.rename("<u>y"), exog, groups=DATA.id.rename("@<s>")).fit()
    for summary in (result.summary(), result.get_margeff().summary(), result.summary2()):
        page = Text(summary.as_html())
        assert not page.tags & {"b", "i", "u", "s"} and name in page.text and dropped in page.text
        latex = summary.as_latex()
        assert (
            r"\textless{}b\textgreater{}a\_\$\%\&\textbackslash{}x\{\}" in latex
            and "<" not in latex
        )
    assert "<b>" not in result.summary().tables[1].as_html()
    cells = [cell for row in csv.reader(io.StringIO(result.summary().as_csv())) for cell in row]
    assert "'" + name in cells


@pytest.mark.parametrize("kind", KINDS)
def test_table_packages_show_coefficients_and_partial_effects(kind):
    result = build(kind, make_panel(kind)).fit()
    effects = result.get_margeff()
    models = [result, effects.as_results()]
    stars = Stargazer(models)
    stars.significant_digits(4)
    tables = [
        str(summary_col(models)),
        stars.render_latex(),
        maketables.ETable(models, coef_fmt="b:.4f \n (se:.4f)").make(type="tex"),
    ]
    for table in tables:
        for value in (
            result.params.iloc[0],
            result.bse.iloc[0],
            effects.margeff[0],
            effects.margeff_se[0],
        ):
            assert f"{value:.4f}" in table


@pytest.mark.parametrize("formula", ["y ~ x + d", "y ~ x + d | id"])
def test_marginaleffects_gives_the_right_number_or_an_error(formula, monkeypatch):
    marginaleffects = pytest.importorskip("marginaleffects")
    # For any model it looks for integers among floats, which polars 2 refuses.
    series = pytest.importorskip("polars").Series
    monkeypatch.setattr(series, "is_in", lambda own, given: series(np.isin(own.to_numpy(), given)))
    result = OrthoLogit.from_formula(formula, DATA, groups="id").fit()
    tested = marginaleffects.hypotheses(result)
    np.testing.assert_allclose(tested["std_error"], result.bse, rtol=1e-4)
    for function in (marginaleffects.avg_slopes, marginaleffects.avg_predictions):
        with pytest.raises(Exception, match="get_margeff|unsupported operand|design_info"):
            function(result)


def test_the_vectors_of_an_average_are_read_by_name_or_by_position():
    effects = pickle.loads(pickle.dumps(build("logit", make_panel()).fit().get_margeff()))
    position = list(effects.params.index).index("d")
    for vector in (effects.pvalues, effects.tvalues, effects.margeff, effects.margeff_se):
        assert vector["d"] == vector.loc["d"] == vector[position] == vector[:, None][position, 0]
        assert list(vector.index) == list(effects.params.index) and "d " in str(vector)
        assert type(2 * vector) is np.ndarray and isinstance(vector.max(), float)
        assert pd.DataFrame({"value": vector}, index=["a", "b"]).notna().all(axis=None)
    np.testing.assert_array_equal(effects.conf_int()["d"], effects.conf_int()[position])


def test_summary2_renders_what_is_added_to_it_as_text():
    summary = build("logit", make_panel()).fit().summary2()
    summary.add_text("a <note>")
    summary.add_dict({"Sample": "men & women"})
    summary.add_df(pd.DataFrame({"share": [0.25]}, ["treated"]), float_format="%.2f")
    summary.add_title("Mine")
    for text in ("a &lt;note&gt;", "men &amp; women", "<td>0.25</td>", "<caption>Mine"):
        assert text in summary.as_html()
    assert r"men \& women" in summary.as_latex() and "note" in summary.as_latex()


@pytest.mark.parametrize("kind", ["logit", "ols"])
def test_stargazer_takes_results_without_their_data(kind):
    result = build(kind, make_panel(kind)).fit()
    result.remove_data()
    table = pytest.importorskip("stargazer.stargazer").Stargazer([result]).render_html()
    assert f"{result.params['x']:.3f}" in table


def test_fits_on_one_axis_share_rows_by_name_and_are_told_apart():
    ax, result = Figure().subplots(), build("logit", make_panel()).fit()
    result.plot_coefficients(["x"], ax=ax)
    result.plot_coefficients(["d", "x"], ax=ax)
    first, second = (line for line in ax.lines if line.get_marker() == "o")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "d"]
    assert first.get_color() != second.get_color()
    np.testing.assert_allclose([*first.get_ydata(), *second.get_ydata()], [-0.1, 1.1, 0.1])
    assert ax.collections[0].get_segments()[0][0, 1] == pytest.approx(-0.1)
