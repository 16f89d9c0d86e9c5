"""Fits to Dask frames equal the fits in memory, however the rows are partitioned."""

import os
import pickle
import pickletools
import sys
import warnings

import numpy as np
import pytest
from dask_data import assert_same, assert_same_study, both, dd
from numpy.testing import assert_allclose

from orthofe import (
    OrthoError,
    OrthoLogit,
    OrthoNLS,
    OrthoOLS,
    OrthoPoisson,
    OrthoProbit,
    OrthoResults,
)
from orthofe.partitioned import whole

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


@pytest.mark.parametrize(
    "model, formula, options, fit",
    [
        (OrthoLogit, "y ~ x + job + C(year) | id", {"order": 0}, {}),
        (OrthoLogit, "y ~ x + D | id + year", {"order": 0}, {"cluster": "state"}),
        (OrthoProbit, "y ~ x + D | id", {"order": 1, "weights": "w"}, {"cluster": ["id", "year"]}),
        (OrthoPoisson, "count ~ x + D | year + id", {"exposure": "hours"}, {}),
        (OrthoOLS, "z ~ x + I(x**2) + old | id", {"weights": "w"}, {"cluster": ["state", "job"]}),
    ],
)
def test_estimates_that_need_no_prior_equal_those_in_memory(
    data, small_partitions, model, formula, options, fit
):
    found, expected = both(data, model, formula, fit, **options)
    assert "Summed over partitions" in str(found.summary())
    assert_same(found, expected)
    assert (found.df_resid, found.n_groups) == (expected.df_resid, expected.n_groups)
    assert sum(found.dropped.values()) == sum(expected.dropped.values())
    assert_same(found.get_margeff(), expected.get_margeff(), rtol=1e-5)


@pytest.mark.parametrize(
    "model, formula, options",
    [
        (OrthoLogit, "y ~ x + D + job + C(year) | id", {"weights": "w"}),
        (OrthoProbit, "y ~ x + D | id", {"order": 3}),
        (OrthoLogit, "y ~ x + D | id + year", {"order": "full"}),
    ],
)
def test_given_the_prior_every_order_equals_that_in_memory(
    data, whole_pilot, model, formula, options
):
    found, expected = both(data, model, formula, **options)
    assert_same(found, expected)
    assert found.dropped == expected.dropped
    assert_same(*(one.get_att("D", by=["event", "old"]) for one in (found, expected)), rtol=1e-5)


def test_a_pilots_prior_moves_estimates_little_and_partitioning_not_at_all(data, small_partitions):
    formula = "y ~ x + sunab(cohort, year) + C(year) | id"
    found, expected = both(data, OrthoLogit, formula)
    assert (np.abs(found.params - expected.params) < 0.05 * expected.bse).all()
    assert_allclose(found.bse, expected.bse, rtol=0.01)
    att, exact = (one.get_att(by="event") for one in (found, expected))
    assert (np.abs(att.params - exact.params) < 0.05 * exact.bse).all()
    assert att._description["notes"][0] == exact._description["notes"][0]
    assert_same_study(found, expected)

    by_year = dd.from_pandas(data.sort_values("year"), npartitions=9, sort=False)
    assert_same(OrthoLogit.from_formula(formula, by_year).fit(tol=1e-11), found, rtol=1e-9)


def test_a_study_with_a_moderator_is_that_in_memory(data, small_partitions):
    found, expected = both(data, OrthoOLS, "z ~ x + sunab(cohort, year, pre=True) * w | id + year")
    assert_same_study(found, expected)
    assert_allclose(*(one.test_pretrends().statistic for one in (found, expected)), rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ center(x) + D | id", "y ~ x + D | id + year"])
def test_data_that_fit_in_one_partition_give_the_ordinary_fit(data, formula):
    found, expected = both(data, OrthoLogit, formula)
    assert_same(found, expected, rtol=1e-9)
    assert_same(*(one.get_counterfactual({"D": [0, 1]}) for one in (found, expected)), rtol=1e-9)
    assert_allclose(
        found.predict().compute().predicted[expected.predict().index], expected.predict()
    )


def test_effects_and_predictions_are_lazy_frames(data, small_partitions):
    found, expected = both(data, OrthoOLS, "z ~ x + D | id + year")
    for name, effects in found.fixed_effects.items():
        assert isinstance(effects, dd.DataFrame)
        effects = effects.compute().set_index(name).effect.sort_index()
        assert_allclose(effects, expected.fixed_effects[name], atol=1e-8)
    for which in ("mean", "linear"):
        predicted = found.predict(which=which).compute().predicted.sort_index()
        assert_allclose(predicted, expected.predict().sort_index(), atol=1e-8)


def test_saved_results_hold_no_rows_and_need_no_dask(data, small_partitions):
    found = OrthoLogit.from_formula("y ~ x | id", dd.from_pandas(data, npartitions=2)).fit()
    saved = pickle.dumps(found)
    words = " ".join(str(value) for _, value, _ in pickletools.genops(saved))
    assert len(saved) < 5000 and "dask" not in words and "orthofe.partitioned" not in words
    opened = pickle.loads(saved)
    assert type(opened._results) is OrthoResults
    assert opened.summary().tables[1].as_text() == found.summary().tables[1].as_text()


def test_a_rare_level_and_a_separated_cell_reach_every_partition(data, small_partitions):
    data = data.assign(y=data.y.where(data.job != "rare", 0), id=data.id.astype(str))
    found, expected = both(data, OrthoLogit, "y ~ x + job | id", order=0)
    assert_same(found, expected)
    assert found.dropped == expected.dropped
    assert found.dropped["perfectly predicted by a regressor"] > 0


def test_progress_shows_each_pass(data, small_partitions, capsys):
    model = OrthoOLS.from_formula("z ~ x | id", dd.from_pandas(data, npartitions=2))
    model.fit()
    assert not capsys.readouterr().out
    model.fit(progress=True)
    assert "Pass 2 over the data" in capsys.readouterr().out


@pytest.mark.parametrize(
    "formula, options, fit, message",
    [
        ("y ~ x | id", {"order": "global"}, {}, "bounds its bias on all the units"),
        ("y ~ x | id", {"controls": "w"}, {}, "controls are projected out of all the rows"),
        ("y ~ xx | id", {}, {}, "Did you mean 'x'"),
        ("y ~ x | id", {"weights": np.ones(3)}, {}, "Make it a column"),
        ("y ~ D | id | x ~ w", {}, {}, "instruments"),
        ("y ~ x | w + hours", {}, {}, "two large factors"),
        ("y ~ x | idd", {}, {}, "Did you mean 'id'"),
        ("y ~ x | id", {}, {"split": "half"}, "A split is not supported"),
        ("y ~ x | id", {}, {"cov_type": "jackknife"}, "refit all the partitions"),
        ("y ~ center(x) | id", {}, {}, "depends on other units' rows"),
        ("y ~ I(x / x.std()) | id", {}, {}, "depends on other units' rows"),
    ],
)
def test_what_is_unsupported_raises(data, small_partitions, formula, options, fit, message):
    with pytest.raises(OrthoError, match=message):
        OrthoLogit.from_formula(formula, dd.from_pandas(data, 2), **options).fit(**fit)


def test_unsupported_members_and_classes_raise(data):
    frame = dd.from_pandas(data, 2)
    found = OrthoLogit.from_formula("y ~ x | id", frame).fit()
    for call in (
        lambda: found.bootstrap(),
        lambda: found.fittedvalues,
        lambda: found.predict(data),
        lambda: found.get_margeff(by=data.old),
        lambda: OrthoNLS.from_formula("z ~ a * p", frame, effects={"a": "id", "p": "year"}).fit(),
    ):
        with pytest.raises(OrthoError, match="Dask"):
            call()


def test_a_fit_outlives_one_of_its_workers(data, small_partitions, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, sys.path)))
    marker, read = tmp_path / "ended", whole._equation_sums

    def fatal(part):
        # The first task that reads a partition ends its own process.
        if not part.is_anchor and marker.exists():
            try:
                marker.unlink()
            except FileNotFoundError:
                pass
            else:
                os._exit(1)
        return read(part)

    frame = dd.from_pandas(data, npartitions=4)
    expected = OrthoLogit.from_formula("y ~ x + D | id + year", frame).fit()
    monkeypatch.setattr(whole, "_equation_sums", fatal)
    marker.touch()
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        warnings.catch_warnings(),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
    ):
        warnings.simplefilter("ignore")
        found = OrthoLogit.from_formula("y ~ x + D | id + year", frame).fit()
    assert not marker.exists()
    assert_same(found, expected, rtol=1e-9)
