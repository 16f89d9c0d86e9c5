"""Fitting one model to a Dask frame and in memory, and comparing the two."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

dd = pytest.importorskip("dask.dataframe", exc_type=ImportError)


def both(data, model, formula, fit=None, **options):
    frames = dd.from_pandas(data, npartitions=2, sort=False), data
    # The covariance is taken one step short of the root, which the default tol leaves at 1e-6.
    fits = {"tol": 1e-11, **(fit or {})}, fit or {}
    return [
        model.from_formula(formula, one, **options).fit(**own) for one, own in zip(frames, fits)
    ]


def assert_same(found, expected, rtol=1e-6):
    assert type(found) is type(expected) and found.params.shape == expected.params.shape
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose(found.params, expected.params, rtol=rtol, atol=1e-9)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=10 * rtol, atol=1e-11)
    assert found.nobs == expected.nobs


def assert_same_study(found, expected):
    """The weights that each event time gives the coefficients are those of all the rows."""
    (own,), (other,) = (one._record.layout["studies"].values() for one in (found, expected))
    assert own["series"].keys() == other["series"].keys()
    for arm, points in other["series"].items():
        pd.testing.assert_frame_equal(pd.DataFrame(own["series"][arm]), pd.DataFrame(points))
