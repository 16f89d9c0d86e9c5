"""The crossed algebra at the edges of its range."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from orthofe.crossed.algebra import assembly
from orthofe.crossed.algebra.second_order import SecondOrder


def test_a_pattern_of_more_cells_than_32_bits_count():
    workers, firms = 120_000, 20_000
    pattern = assembly.Pattern([np.arange(workers, dtype=np.int64) * firms], workers, firms)
    # Wrong pointers would crash SciPy, so they are checked before a matrix is made.
    assert_array_equal(pattern._pointers, np.arange(workers + 1))


def test_a_guess_that_solves_the_order_two_system_is_kept():
    system, base = SecondOrder(np.zeros_like, np.zeros_like, 0.0, 0.0, np.ones(3)), np.arange(3.0)
    assert_allclose(system.solve(np.zeros(3), base, np.zeros(3), 1e-11, guess=base).square, base)
