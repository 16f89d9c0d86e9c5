"""Smaller factors take their one route on partitions, and the whole decides the clusters."""

import numpy as np
import pandas as pd
import pytest
from dask_data import assert_same, both
from factor_data import jobs
from numpy.testing import assert_allclose

from orthofe import OrthoLogit, OrthoOLS, OrthoPoisson, OrthoProbit

pytestmark = pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")


@pytest.mark.parametrize(
    "model, formula",
    [(OrthoProbit, "y ~ x | id + region^year"), (OrthoPoisson, "count ~ x | id + firm")],
)
def test_their_noise_is_corrected_as_in_memory(data, whole_pilot, model, formula):
    data = data.assign(region=data.state % 8, firm=(30 * data.w).astype(int))
    found, expected = both(data, model, formula, order=2)
    assert "Corrected for the noise" in str(found.summary())
    assert_same(found, expected, rtol=1e-5)
    assert_same(found.get_margeff(), expected.get_margeff(), rtol=1e-5)


def test_effects_are_normalised_over_all_rows_in_each_connected_set(data, small_partitions):
    found, expected = both(data, OrthoOLS, "z ~ x | old^year + id")
    for name, effects in found.fixed_effects.items():
        effects = effects.compute().set_index(name.split(":")).effect
        pd.testing.assert_series_equal(
            effects.sort_index(), expected.fixed_effects[name], check_names=False, atol=1e-8
        )


@pytest.mark.parametrize("dissenters, level", [(0, "state"), (1, "id")])
def test_one_unit_moves_the_treatments_level(data, small_partitions, dissenters, level):
    treated = (data.state % 2 == 0) & (data.year > 2003)
    data = data.assign(T=(treated ^ ((data.id == 1001) & (data.year > 2002) & dissenters)) * 1)
    found, expected = both(data, OrthoLogit, "y ~ T | id + state + year", order=0)
    assert found.cov_kwds["description"] == expected.cov_kwds["description"]
    assert found.cov_kwds["description"].endswith(f"by {level}")
    assert_allclose(np.r_[found.params, found.bse], np.r_[expected.params, expected.bse], 1e-5)


@pytest.mark.parametrize(("stay", "sparse"), [(0.93, True), (0.0, False)])
def test_a_sparse_design_is_warned_of(small_partitions, stay, sparse):
    frame = pytest.importorskip("dask.dataframe").from_pandas(jobs(1500, 5, 100, stay=stay), 2)
    said = str(OrthoLogit.from_formula("y ~ x | id + firm", frame).fit().summary())
    assert "Summed over partitions" in said
    assert ("Many levels of the smaller factors" in said) == sparse
