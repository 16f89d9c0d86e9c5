"""Where passes are costly, the solver's last step goes untried and still meets the tolerance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panel_data import MODELS, make_panel

from orthofe.panel import blocks


@pytest.mark.filterwarnings("ignore::orthofe.errors.OrthoWarning")
@pytest.mark.parametrize("kind", ["logit", "probit"])
@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_a_large_sample_has_the_root_and_errors_of_the_careful_search(monkeypatch, kind, effects):
    data = make_panel(kind, 1_500, [4, 6])

    def fit():
        return MODELS[kind].from_formula(f"y ~ x + d | {effects}", data).fit()

    careful = fit()
    monkeypatch.setattr(blocks, "_LARGE_SAMPLE", 1_000)
    quick = fit()
    assert quick.converged and not np.any(quick._fit.estimate.solutions[0].step)
    assert_allclose(quick.params, careful.params, atol=1e-8, rtol=0)
    assert_allclose(quick.bse, careful.bse, rtol=2e-5)
    assert_allclose(quick.get_margeff().params, careful.get_margeff().params, atol=1e-7, rtol=0)
