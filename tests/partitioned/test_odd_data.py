"""What only a few rows or one partition show, and what a fit leaves of the user's process."""

import warnings

import numpy as np
import pytest
from dask_data import assert_same, both, dd
from numpy.testing import assert_allclose

from orthofe import OrthoError, OrthoOLS, OrthoPoisson
from orthofe.partitioned import census, process, source

pytestmark = [
    pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning"),
    pytest.mark.usefixtures("small_partitions"),
]


def last_units(data, count):
    """Flag the complete units that a pilot sample would take last."""
    ids = data.dropna(subset="x").groupby("id").size().loc[lambda n: n == 5].reset_index()
    return data.id.isin(ids.id[np.argsort(census.hashed(ids, ["id"]))[-count:]])


def test_one_row_decides_the_kind_of_effect_and_a_few_identify_a_dummy(data):
    odd = last_units(data, 3) & (data.year == 2005)
    data = data.assign(moved=data.old ^ odd, k=data.D + 2 * (odd.cumsum() * odd == 1))
    found, expected = both(data, OrthoPoisson, "count ~ k + moved | id")
    assert_same(found, expected)
    assert_same(found.get_margeff(), expected.get_margeff())


@pytest.mark.parametrize("place, in_pilot", [(1, False), (700, True)])
def test_a_unit_that_breaks_a_collinearity_joins_the_anchor(data, place, in_pilot):
    odd = last_units(data, place + 1) & ~last_units(data, place)
    found, expected = both(
        data.assign(twin=data.w + odd * data.hours), OrthoOLS, "z ~ w + twin | id"
    )
    assert "twin" in found.params
    assert_allclose(found.params, expected.params)
    choice = found._source.partitions.choice
    assert (len(choice.odd), choice.scale > 0.02) == (not in_pilot, in_pilot)


def test_one_short_step_sets_the_period_of_every_partition(data):
    data = data.assign(year=2 * data.year, y=data.z)
    data = data[last_units(data, 400)].assign(year=lambda d: d.year // (1 + last_units(d, 40)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "ROWS", 500)
        assert_same(*both(data, OrthoOLS, "z ~ lag(w) | id", time="year"))


def test_few_large_units_are_thinned_in_the_anchor(data, monkeypatch):
    monkeypatch.setattr(source, "_LONGEST", 100)
    data, sizes = data.assign(state=data.state % 10), []

    def seen(x):
        sizes.append(len(x))
        return x

    found, expected = both(data, OrthoOLS, "z ~ seen(w) + D | state + year", eval_env=locals())
    assert_allclose(found.params, expected.params)
    assert_allclose(found.bse[:2], expected.bse[:2])
    assert max(size for size in sizes if size < len(data)) < 0.75 * len(data)


def test_partitions_of_different_types_are_one_frame(data):
    data = data.assign(id=data.id + 2**60)
    parts = [own.astype({"job": "category"}) for _, own in data.groupby(data.job > "b")]
    parts = [parts[1].astype({"id": "Int64", "D": float}), parts[0]]
    frame = dd.from_map(lambda i: parts[i], [0, 1], meta=parts[1][:0], enforce_metadata=False)
    fits = [OrthoOLS.from_formula("z ~ D + job | id", one).fit() for one in (frame, data)]
    assert_same(*fits)
    parts[0] = parts[0].astype({"id": str})
    with pytest.raises(OrthoError, match="'id' has the types .* in different partitions"):
        OrthoOLS.from_formula("z ~ D | id", frame).fit()


def test_results_outlive_their_client(data, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    frame, formula = dd.from_pandas(data, npartitions=2), "z ~ x | id"
    with (
        warnings.catch_warnings(),
        distributed.LocalCluster(n_workers=1, local_directory=str(tmp_path), **local) as cluster,
        distributed.Client(cluster),
    ):
        warnings.simplefilter("ignore")
        found = OrthoOLS.from_formula(formula, frame).fit()
        lost = OrthoOLS.from_formula(formula, frame.persist()).fit()
    assert_same(found.get_margeff(), OrthoOLS.from_formula(formula, data).fit().get_margeff())
    with pytest.raises(OrthoError, match="client has closed"):
        lost.get_margeff()


def test_the_last_task_undoes_what_threads_did_to_the_filters():
    before, first, second = (
        [*warnings.filters],
        warnings.catch_warnings(),
        warnings.catch_warnings(),
    )
    with process.borrowed_process(), process.borrowed_process():
        # Two threads that leave in the order in which they entered.
        first.__enter__()
        warnings.simplefilter("ignore")
        second.__enter__()
        first.__exit__()
        second.__exit__()
        assert warnings.filters != before
    assert warnings.filters == before


def test_a_threshold_that_glibc_never_read_is_not_set(monkeypatch):
    at_start = process._thresholds()
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "12345")
    assert process._thresholds.__wrapped__() == at_start
