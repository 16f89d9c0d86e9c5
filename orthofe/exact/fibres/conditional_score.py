"""The score of the likelihood conditional on Z'y, which is free of the effects."""

from typing import Any

import numpy as np

from orthofe.arrays import Array, net_within, one_for_each, total_by
from orthofe.errors import NoOrthogonalMomentError
from orthofe.estimation.equation import Equation, Linearization
from orthofe.exact.fibres.lattice import integer_blocks, label_rows
from orthofe.exact.fibres.spectrum import Spectrum, spectra
from orthofe.exact.fibres.trellis import Trellis, trellises
from orthofe.exact.forecast import Forecast
from orthofe.families import Family, IndexRows
from orthofe.panel.regressors import effects_fit

# Ties are accidents if they occur in under this share and this number of blocks, and the loadings
# take more than this many values.
_FEW_SHARE, _FEW_BLOCKS, _MANY_VALUES = 0.05, 100, 50
# A row that its statistic determines has rounding error for a variance.
LEAST_VARIANCE = 1e-12


class FibreEquation(Equation):
    """The conditional score X'(y - E[y | Z'y]) of a logit or a Poisson, block by block.

    Parameters
    ----------
    data : IndexRows
        Its loadings are those of a block's effects. Where its weights vary within blocks, X is net
        of them under the weights times the outcomes' variances at their conditional means.
    blocks : (rows,) ndarray of int
    rows : (rows,) ndarray of bool
        The rows to use.

    Attributes
    ----------
    informative : (rows,) ndarray of bool
        The rows of blocks whose outcome shares its statistic with another outcome.
    """

    takes_row_weights = True

    def __init__(self, data: IndexRows, blocks: Array, rows: Array) -> None:
        family, endog, exog, n_blocks = data.family, data.endog, data.exog, int(blocks.max()) + 1
        offset, weights, loadings = data.offset, data.weights, data.loadings
        check_counts(family, endog[rows])
        self._endog, self._exog, self._blocks, self._n_blocks = endog, exog, blocks, n_blocks
        self._offset = 0.0 if offset is None else offset
        self._weights = np.ones(len(endog)) if weights is None else weights
        self._powers = np.array([1] if weights is None else [1, 2])
        self._batches: list[tuple[Trellis | Spectrum, Array]] = []
        loadings = np.asarray(loadings, dtype=float)
        tied, forecast = np.zeros(n_blocks, bool), Forecast()
        for table, integers, steps in integer_blocks(loadings, blocks, np.flatnonzero(rows)):
            if family.conditioning == "poisson":
                batches: list[Trellis | Spectrum] = [
                    *spectra(table, integers, steps, endog, forecast)
                ]
            else:
                # Dummies bound the partial sums more tightly than their coordinates do.
                dummies = np.isin(loadings[table], (-1, 0, 1)).all()
                integers = loadings[table].astype(np.int64) if dummies else integers
                batches = [*trellises(table, integers, endog, forecast)]
            for batch in batches:
                if (informative := batch.informative).any():
                    self._batches.append((batch, informative))
                    tied[blocks[batch.rows[0][informative]]] = True
        self.informative = rows & tied[blocks]
        _check_ties(family, endog[rows], loadings[rows], blocks[rows], int(tied.sum()))
        # The score is the same net of the loadings, with less rounding error.
        self._exog = net_within(blocks, exog * rows[:, None], loadings * rows[:, None])
        self._binary, self._loadings = family.binary, loadings
        self._by_row = not np.allclose(
            self._weights, one_for_each(blocks, self._weights)[blocks], rtol=1e-12, atol=0
        )

    def moment(self, theta: Array) -> Array:
        """Return the conditional score."""
        return self.residuals(theta) @ self._exog

    def residuals(self, theta: Array) -> Array:
        """Return each row's weighted outcome less its conditional mean."""
        return self._evaluate(theta, False)[0]

    def linearize(self, theta: Array) -> Linearization:
        """Return the score with each block's part, and the conditional information."""
        residual, information = self._evaluate(theta, True)
        scores = total_by(self._blocks, self._exog * residual[:, None], self._n_blocks)
        return Linearization(scores.sum(axis=0), scores, -information[0], information[-1])

    def _evaluate(self, theta: Array, derivative: bool) -> tuple[Array, Array]:
        """Return weighted residuals, and minus the score's slope followed by its variance."""
        index = self._exog @ theta + self._offset
        residual = np.zeros(len(index))
        information = np.zeros((len(self._powers), len(theta), len(theta)))
        if not np.isfinite(theta).all():
            return residual * np.nan, information * np.nan
        for batch, informative in self._batches:
            rows = batch.rows
            weights = self._weights[rows[0]] * informative
            if self._by_row:
                residual[rows], part = self._weigh_rows(batch, informative, index[rows], derivative)
            else:
                powers = np.stack([weights**power for power in self._powers])
                more = (self._exog.T[:, rows], powers) if derivative else ()
                mean, part = batch.evaluate(index[rows], *more)
                residual[rows] = (self._endog[rows] - mean) * weights
            if derivative:
                information += part
        return residual, information

    def _weigh_rows(
        self, batch: Trellis | Spectrum, informative: Array, index: Array, derivative: bool
    ) -> tuple[Array, Any]:
        """Return `_evaluate`'s terms for one batch whose weights vary within blocks."""
        rows, mean = batch.rows, batch.evaluate(index)[0]
        variance = np.maximum(mean * (1 - mean) if self._binary else mean, LEAST_VARIANCE)
        loadings, weights = self._loadings.T[:, rows], self._weights[rows]
        residual, metric = (self._endog[rows] - mean) * informative, weights * variance
        fit = effects_fit(loadings, weights * residual, metric)
        residual = weights * (residual - variance * fit)
        if not derivative:
            return residual, None
        exog = self._exog.T[:, rows]
        net = weights * (exog - effects_fit(loadings, metric * exog, metric))
        moving = net * (1 + fit * (1 - 2 * mean if self._binary else 1.0))
        joint: Any = batch.evaluate(index, np.vstack([exog, moving, net]), 1.0 * informative[None])[
            1
        ]
        joint = joint.reshape(3, len(exog), 3, len(exog))
        return residual, np.stack([joint[1, :, 0], joint[2, :, 2]])


def check_counts(family: Family, endog: Array) -> None:
    """Raise unless the outcomes are 0/1 or Poisson counts."""
    if family.fractional:
        raise NoOrthogonalMomentError(
            'With shares or trials, order="full" needs one intercept for each unit, with at most '
            "the effects of a few periods beside it. Use order=2, the default."
        )
    if (endog % 1).any():
        raise NoOrthogonalMomentError(
            'order="full" conditions on the sufficient statistic of counts, but '
            f"{np.count_nonzero(endog % 1):,} outcomes are not whole numbers. Use order=1."
        )


def _check_ties(family: Family, endog: Array, loadings: Array, blocks: Array, tied: int) -> None:
    sizes, totals = np.bincount(blocks), np.bincount(blocks, endog)
    varying = np.count_nonzero((totals > 0) & ((totals < sizes) | (not family.binary)))
    if not tied:
        cause = "no other outcome has the same sufficient statistic as the observed one"
    elif (
        tied < min(_FEW_BLOCKS, _FEW_SHARE * varying) and label_rows(loadings).max() > _MANY_VALUES
    ):
        cause = (
            f"only {tied:,} of {varying:,} units share their sufficient statistic with another "
            "outcome, through accidental ties"
        )
    else:
        return
    raise NoOrthogonalMomentError(
        f'order="full" has no informative moment here: {cause}. The map from outcomes to the '
        "statistic is injective when the effects multiply a continuous variable, or when there "
        "are too few rows for each effect. Orders 0, 1 and 2 do not need such ties."
    )
