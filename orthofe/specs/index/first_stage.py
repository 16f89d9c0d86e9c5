"""The regression of endogenous regressors on instruments, the other regressors and the effects."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import linalg

from orthofe.arrays import Array
from orthofe.engine.collinearity import find_collinear, is_single
from orthofe.errors import OrthoError, listed
from orthofe.identify.screen import net_of_effects
from orthofe.sample.sample import Sample


class Regression:
    """Weighted least squares on independent columns that are already net of the effects."""

    def __init__(self, columns: Array, weights: Array) -> None:
        self.columns, self.weights, self._roots = columns, weights, np.sqrt(weights)[:, None]
        self._basis, self._triangle = linalg.qr(self._roots * columns, mode="economic")

    def coefficients(self, values: Array) -> Array:
        """Regress each column of a matrix."""
        return linalg.solve_triangular(self._triangle, self._basis.T @ (self._roots * values))

    def residuals(self, values: Array) -> Array:
        """Return what the regression leaves of each column of a matrix."""
        return values - self.columns @ self.coefficients(values)

    def influence(self, residuals: Array) -> Array:
        """Return each row's influence on the coefficients, given one outcome's residuals."""
        inverse = linalg.solve_triangular(self._triangle, np.eye(len(self._triangle)))
        return (self._basis @ inverse.T) * (self._roots * residuals[:, None])


class FirstStage:
    """The first stage of the ``endogenous`` columns, with the ``exogenous`` ones, by name.

    Attributes
    ----------
    exogenous, instruments : list of str
        The names that are not collinear, and so are the columns of ``regression``.
    idle : list of str
        The other instruments.
    net, residuals : (rows, endogenous) ndarray
        The endogenous regressors net of the effects, and net of the instruments and the others too.
    coefficients : (columns, endogenous) ndarray
    """

    def __init__(self, sample: Sample, endogenous: list[str], exogenous: Sequence[str]) -> None:
        assert sample.instruments is not None and sample.instrument_names is not None
        self.sample, self.endogenous = sample, endogenous
        own = sample.exog[:, [sample.names.index(name) for name in (*exogenous, *endogenous)]]
        count, size = len(exogenous), len(exogenous) + len(sample.instrument_names)
        raw = np.asfortranarray(np.hstack([own[:, :count], sample.instruments, own[:, count:]]))
        net = net_of_effects(sample, raw, sample.weights)
        found = find_collinear([net], raw, np.array([is_single(column) for column in raw.T]))
        kept = found.kept[:size]
        self.exogenous = list(compress(exogenous, kept))
        self.instruments = list(compress(sample.instrument_names, kept[count:]))
        self.idle = list(compress(sample.instrument_names, ~kept[count:]))
        self._check(found.absorbed[size:], found.kept[size:])
        self.regression = Regression(net[:, :size][:, kept], sample.row_weights)
        self.net = net[:, size:]
        self.coefficients = self.regression.coefficients(self.net)
        self.residuals = self.net - self.regression.columns @ self.coefficients
        fitted = np.hstack([self.net_exogenous, self.net - self.residuals])
        if not find_collinear([fitted], np.hstack([self.net_exogenous, self.net])).kept.all():
            raise OrthoError(
                f"The instruments do not move each of {listed(endogenous)} apart from the other "
                "regressors, so the coefficients are not identified. Add an instrument."
            )

    @property
    def net_exogenous(self) -> Array:
        """The other regressors net of the effects."""
        return self.regression.columns[:, : len(self.exogenous)]

    def _check(self, absorbed: Array, independent: Array) -> None:
        if names := listed(compress(self.endogenous, absorbed)):
            raise OrthoError(
                f"The fixed effects absorb the endogenous {names}, so no instrument can identify "
                "its coefficient. Remove it."
            )
        if len(self.instruments) < len(self.endogenous):
            idle = f" The effects and the other terms absorb {listed(self.idle)}." * bool(self.idle)
            raise OrthoError(
                f"Each endogenous regressor ({listed(self.endogenous)}) needs an instrument that "
                f"varies within units, but there are {len(self.instruments)}.{idle}"
            )
        if not independent.all():
            raise OrthoError(
                f"The instruments, the effects and the other regressors fit "
                f"{listed(compress(self.endogenous, ~independent))} exactly, so it has no "
                "residual. List it among the ordinary regressors, or remove it."
            )
