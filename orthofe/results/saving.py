"""The saved format: every key that a file holds, and the values that older files lack."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from orthofe.errors import OrthoError

FORMAT = 3

_AVERAGE = "params bse order nobs _covariance _df _description"
# The keys of each part of a file, as format 1 has them.
KEYS = {
    "sample": "frame positions endog endog_name exog names terms factors dyads variance_levels "
    "loadings loading_names controls control_names offset offset_sources weights time design "
    "loading_design control_design missing dropped notes warnings",
    "options": "start first_step splitting cov_type clusters correction use_t maxiter tol",
    "record": "title names params covariance nobs n_groups dropped df_resid df_inference retvals "
    "facts notes warnings terms scale statistics",
    "AverageResults": _AVERAGE,
    "MarginalEffects": f"{_AVERAGE} margeff margeff_se margeff_cov margeff_options _heading",
    "OrderPath": "results estimates tests selected notes",
    "BootstrapResults": "method params truth draws draws_bse n_failed",
}
# The keys added since, by part, each with the value that it has in a file without it.
ADDED: dict[str, dict[str, Any]] = {
    "sample": dict.fromkeys(
        ("offset_design", "instruments", "instrument_names", "instrument_design", "trials")
    )
    | {"limits": None, "limit_sources": {}, "calendar": None, "outcome_design": None},
    "options": {"default_clusters": False, "ridge": None, "corrects": False},
    "record": {"layout": {}},
    "AverageResults": {"_layout": {}},
    "MarginalEffects": {"_layout": {}},
}


def check_format(state: Mapping[str, Any]) -> None:
    """Raise unless saved state has a format that this release reads."""
    if state.get("format") not in range(1, FORMAT + 1):
        raise OrthoError(
            f"This file has saved format {state.get('format')!r}, and this release of orthofe "
            f"reads formats up to {FORMAT}. Upgrade orthofe to open it."
        )


def saved(part: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the listed keys of one part of a file."""
    return {key: values[key] for key in [*KEYS[part].split(), *ADDED.get(part, ())]}


def opened(part: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """Return one part of a file of any format as the current format has it."""
    return deepcopy(ADDED.get(part, {})) | dict(state)


class Saved:
    """Saves the attributes that are listed under the name of its class."""

    def _part(self) -> str:
        return next(kind.__name__ for kind in type(self).__mro__ if kind.__name__ in KEYS)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "attributes": saved(self._part(), vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        vars(self).update(opened(self._part(), state["attributes"]))
