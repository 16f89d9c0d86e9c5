"""First steps, splits and covariances against their definitions."""

import numpy as np
import oracle
import pandas as pd
import pytest
from panel_data import KINDS, MODELS, assert_same_fit, build, make_panel, noisy_effects
from scipy import special

from orthofe import OrthoError, OrthoLogit, OrthoWarning
from orthofe.inference.fit import Fit

DATA = make_panel("logit", 200, [6])
LOGIT = oracle.Likelihood(
    lambda t, a, u: 1 / (1 + np.exp(-t[0] * u["x"] - t[1] * u["d"] - a[0])), "binary"
)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_solves_the_equation_at_its_own_effects(kind):
    model = build(kind, make_panel(kind), order=2)
    default = model.fit(first_step="shrink")
    assert np.isfinite(default.fixed_effects).all()
    np.testing.assert_allclose(
        model.fit(first_step=default.fixed_effects).params, default.params, rtol=1e-7
    )


@pytest.mark.parametrize("options", [{}, {"first_step": "mle"}, {"split": "half"}])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("logit", {"order": 3}),
        ("probit", {}),
        ("probit", {"fe_formula": "1 + t"}),
        ("poisson", {"fe_formula": "0 + z", "order": 2, "offset": "z"}),
        ("ols", {"fe_formula": "1 + z", "order": 1}),
        ("nls", {"variance_by": "d"}),
    ],
)
def test_jacobians_are_total_derivatives_through_the_first_step(kind, settings, options):
    result = build(kind, make_panel(kind, 60, [8]), **settings).fit(**options)
    fit: Fit = result._fit
    fold, theta = fit.estimate.folds[0]
    numerical = oracle.jacobian(fold.equation.moment, theta, 1e-4)
    np.testing.assert_allclose(
        fold.equation.linearize(theta).jacobian, numerical, atol=1e-6 * np.abs(numerical).max()
    )
    targets = [fit.spec.counterfactual({"x": 0.5})[1]]
    weights = np.ones(len(fit.spec.sample))

    def total(at):
        return fold.totals(targets, 2, at, weights).contributions.sum(axis=0)

    slope = fold.totals(targets, 2, theta, weights).jacobian
    np.testing.assert_allclose(
        slope, oracle.jacobian(total, theta, 1e-4), atol=1e-5 * np.abs(slope).max()
    )


def test_the_prior_is_the_fixed_point_of_laplace_em():
    prior = build("logit", DATA).fit()._fit.estimate.folds[0][0].step.reference.prior
    means = DATA.groupby("id")[["x", "d"]].mean()
    index = (DATA[["x", "d"]] - means.loc[DATA.id].to_numpy()) @ prior.theta + prior.modes[0][
        DATA.id
    ]
    chance, precision = special.expit(index), prior.precision.item()
    deviation = (prior.modes - prior.mean)[0]
    np.testing.assert_allclose(
        (DATA.y - chance).groupby(DATA.id).sum(), precision * deviation, atol=1e-6
    )
    np.testing.assert_allclose(means.assign(one=1).T @ deviation, 0, atol=1e-5)
    spread = 1 / ((chance * (1 - chance)).groupby(DATA.id).sum() + precision)
    assert np.mean(deviation**2 + spread) == pytest.approx(1 / precision, rel=1e-6)


def first_part_effects(rows):
    effects = build("logit", rows, order=0).fit().fixed_effects
    return effects[np.isfinite(effects)]


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("cross_fit", [False, True])
def test_a_split_holds_the_first_parts_mle_and_adds_the_folds(order, cross_fit):
    shuffled = DATA.sample(frac=1, random_state=0)
    result = build("logit", shuffled, order=order, time="t").fit(
        split=3, cross_fit=cross_fit, first_step="mle"
    )
    units, early, late = [], DATA[DATA.t < 3], DATA[DATA.t >= 3]
    for first, second in [(early, late), (late, early)][: 1 + cross_fit]:
        effects = first_part_effects(first)
        units += oracle.units_of(second[second.id.isin(effects.index)], effects)
    np.testing.assert_allclose(
        oracle.moments(LOGIT, result.params.to_numpy(), units, order).sum(0), 0, atol=1e-6
    )
    assert result.nobs == 3 * len(units)
    assert result.nobs + sum(result.dropped.values()) == len(DATA)


def test_a_shrunk_first_step_sees_only_its_own_part():
    def effects(data):
        return build("logit", data).fit(split="half", cross_fit=False).fixed_effects

    late = (DATA.id == 0) & (DATA.t >= 3)
    ones, zeros = (effects(DATA.assign(y=DATA.y.mask(late, value)))[0] for value in (1, 0))
    unsplit = [
        build("logit", DATA.assign(y=DATA.y.mask(late, v))).fit().fixed_effects[0] for v in (1, 0)
    ]
    assert abs(ones - zeros) < 0.05 * abs(unsplit[0] - unsplit[1])


@pytest.mark.parametrize("kind", KINDS)
def test_random_splits_are_seeded_and_free_of_row_order(kind):
    data = make_panel(kind, 100, [6])
    options = {"split": "random", "n_splits": 3, "seed": 4, "first_step": "shrink"}
    result = build(kind, data, time="t").fit(**options)
    assert_same_fit(build(kind, data[::-1], time="t").fit(**options), result)
    assert not np.allclose(build(kind, data).fit(**options | {"seed": 5}).params, result.params)
    assert (np.abs(result.params - build(kind, data).fit().params) < 2 * result.bse).all()
    assert np.isfinite(result.get_margeff().margeff_se).all()
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)


def test_a_split_that_loses_a_regressor_names_it():
    with pytest.raises(OrthoError, match=r"C\(t\)\[T.5\].*split='random'"):
        OrthoLogit.from_formula("y ~ x + C(t) | id", DATA).fit(split="half")


def test_the_papers_recipe_warns_of_a_regressor_far_from_zero():
    with pytest.warns(OrthoWarning, match="far from zero"):
        build("logit", DATA.assign(x=DATA.x + 6), order="full").fit(split=3, first_step="mle")


@pytest.mark.parametrize("kind", KINDS)
def test_clusters_add_up_units_influences(kind):
    data = make_panel(kind)
    model = build(kind, data)
    robust, plain = model.fit(), model.fit(cov_kwds={"use_correction": False})
    count = robust.n_groups["id"]
    np.testing.assert_allclose(robust.cov_params(), plain.cov_params() * count / (count - 1))
    by_id = model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    nested = model.fit(cov_type="cluster", cov_kwds={"groups": ["id", np.arange(len(data))]})
    for result in (by_id, nested):
        assert_same_fit(result, robust)
        np.testing.assert_allclose(result.get_margeff().margeff_se, robust.get_margeff().margeff_se)
    # Copies of a unit in one cluster add nothing.
    twice = build(
        kind, pd.concat([data, data.assign(id=-1 - data.id)]).assign(origin=np.tile(data.id, 2))
    )
    clustered = twice.fit(cov_type="cluster", cov_kwds={"groups": "origin"})
    np.testing.assert_allclose(clustered.bse, robust.bse, rtol=1e-6)
    np.testing.assert_allclose(
        clustered.get_margeff().margeff_se, robust.get_margeff().margeff_se, rtol=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
def test_model_based_errors_match_the_sandwich_when_the_model_holds(kind):
    model = build(kind, make_panel(kind, 3000))
    robust, nonrobust = model.fit(), model.fit(cov_type="nonrobust")
    np.testing.assert_allclose(nonrobust.bse, robust.bse, rtol=0.07)
    np.testing.assert_allclose(
        nonrobust.get_margeff().margeff_se, robust.get_margeff().margeff_se, rtol=0.07
    )


@pytest.mark.filterwarnings("error::orthofe.OrthoWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_the_array_form_equals_the_formula(kind):
    data = make_panel(kind)
    expected, matrix = (
        build(kind, data, offset="z").fit(),
        data.assign(one=1)[["one", "x", "d"]].to_numpy(),
    )
    result = MODELS[kind](
        data.y.to_numpy(), matrix, groups=list(data.id), offset=data.z.to_numpy()
    ).fit()
    assert_same_fit(result, expected)
    assert isinstance(result.params, np.ndarray) and result.model.exog_names[:2] == ["x1", "x2"]
    np.testing.assert_allclose(result.get_margeff().margeff, expected.get_margeff().margeff)
    predicted = result.predict(
        matrix[:3], groups=data.id[:3].to_numpy(), offset=data.z[:3].to_numpy()
    )
    np.testing.assert_allclose(predicted, expected.fittedvalues[:3])
    labelled = MODELS[kind](data.y, data[["x", "d"]][::-1], groups=data.id, offset=data.z).fit()
    pd.testing.assert_series_equal(labelled.params, expected.params)
    with pytest.raises(OrthoError, match="missing='drop'"):
        MODELS[kind](data.y, matrix, groups=data.id.mask(data.index == 0))


def test_supplied_effects_are_matched_by_id_and_may_be_an_mles():
    effects, model = noisy_effects(DATA), build("logit", DATA, order=0)
    extra = pd.concat([effects[::-1], pd.Series({999: 0.0})])
    assert_same_fit(model.fit(first_step=extra), model.fit(first_step=effects))
    mle = model.fit()
    held = model.fit(first_step=mle.fixed_effects)
    np.testing.assert_allclose(held.params, mle.params)
    np.testing.assert_allclose(held.get_margeff().margeff, mle.get_margeff().margeff)


def test_disp_prints_and_the_default_is_silent(capsys):
    build("logit", DATA).fit()
    assert not capsys.readouterr().out
    build("logit", DATA).fit(disp=True)
    assert "Iteration 0" in capsys.readouterr().out


def test_cross_fitting_goes_on_when_one_way_round_has_no_rows():
    with pytest.warns(OrthoWarning, match="no cross-fitting"):
        result = build("logit", DATA).fit(split=1)
    assert_same_fit(result, build("logit", DATA).fit(split=1, cross_fit=False))
