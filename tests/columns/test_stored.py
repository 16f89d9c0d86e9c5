"""A stored number is compared with a given one as far as its storage tells."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from orthofe.columns.stored import is_same, locate, positions, snapped

MONTHS = pd.Series(2019 + np.arange(30) / 12)


def through_text(column, spelling=None):
    text = column.to_csv(index=False, float_format=spelling)
    return pd.read_csv(StringIO(text)).iloc[:, 0]


STORAGE = {
    "float32": lambda c: c.astype("float32"),
    "nullable": lambda c: c.astype("Float32"),
    "categorical": lambda c: c.astype("float32").astype("category"),
    "cast back": lambda c: c.astype("float32").astype(float),
    "text of float32": lambda c: through_text(c.astype("float32")),
    "eight digits": lambda c: through_text(c.astype("float32"), "%.8g"),
    "fifteen digits": lambda c: through_text(c, "%.15g"),
}


@pytest.mark.parametrize("store", STORAGE.values(), ids=STORAGE)
def test_a_number_is_found_in_any_storage_and_its_neighbours_are_not(store):
    stored = store(MONTHS)
    assert_array_equal(np.flatnonzero(is_same(stored, MONTHS[7])), [7])
    assert_array_equal(snapped(stored, MONTHS[::-1]), MONTHS)
    assert_array_equal(snapped(MONTHS, stored), stored.astype(float))
    assert_array_equal(locate(MONTHS, stored.tolist()), np.arange(30))
    assert (positions(stored, MONTHS + 0.001) == -1).all()


def test_exact_numbers_are_told_apart():
    assert not is_same(20010101, 20010102.0)
    assert not is_same(np.float32(2**23 + 1), 2**23 + 2)
    assert is_same(np.float32(99_999_999), 99_999_999)
    cents = 1e6 + np.arange(50) / 100
    assert is_same(cents, cents[20]).sum() == 1
    assert not is_same(np.array([1e-30, np.nan, np.inf]), 0).any()
    assert_array_equal(snapped([np.nan, np.inf, 0.0], [1.5, np.nan]), [np.nan, np.inf, 0.0])
    assert_array_equal(locate(["b", 3, None], ("a", "b")), [1, -1, -1])
