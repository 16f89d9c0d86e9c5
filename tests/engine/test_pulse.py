"""A slow fit says so once, with a faster choice, and shows on request that it is alive."""

import warnings

import pytest
from factor_data import build, jobs

from orthofe.engine import pulse

DATA = jobs(60, 4)


@pytest.mark.parametrize(("order", "advice"), [(2, "order=0"), (3, "order=2 is much faster")])
def test_a_slow_fit_warns_once(order, advice, monkeypatch):
    monkeypatch.setattr(pulse, "SLOW_SECONDS", 0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build("logit", DATA, order=order).fit()
    (said,) = [str(one.message) for one in caught if "has run for" in str(one.message)]
    assert advice in said and "progress=True" in said


@pytest.mark.parametrize("option", ["progress", "disp"])
def test_a_fit_shows_its_stages_only_on_request(option, monkeypatch, capsys):
    monkeypatch.setattr(pulse, "_INTERVAL", 0.0)
    build("probit", DATA).fit()
    assert not capsys.readouterr().err
    build("probit", DATA).fit(**{option: True})
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("working prior", "solving", "correcting"))
