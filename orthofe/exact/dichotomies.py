"""The ordered logit's fully orthogonal moments, from the binary logits that it implies.

The coefficients solve the sum of every dichotomy's conditional logit (Baetschmann, Staub and
Winkelmann, 2015). The cut points cancel in those. So two rows are also split at neighbouring cut
points, which gives a conditional logit in the gap between them (Muris, 2017).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from orthofe.arrays import Array, runs
from orthofe.estimation.equation import Equation, Linearization
from orthofe.exact.conditional import ConditionalLogit
from orthofe.families import IndexRows
from orthofe.panel.likelihoods.index_panel import IndexPanel

_PAIRS_AT_ONCE = 200_000


class Dichotomies(Equation):
    """The moments of an ordered panel's equation. They are not the score of one likelihood."""

    takes_row_weights = True

    def __init__(self, equation: Any) -> None:
        self.panel, self.blocks = panel, _ = equation.panel, equation.blocks
        data, rows, self.logits = panel.data, equation.usage.rows, []
        for cut in range(panel.n_outcomes - 1):
            above = 1.0 * (data.endog > cut)
            own = IndexRows(panel.law.link, above, data.exog, data.offset, data.weights)
            binary = IndexPanel(own, panel.units, data.periods)
            if blocks := binary.blocks(rows & (binary.saturated(rows) == 0)):
                self.logits.append(ConditionalLogit(blocks, panel.n_units))

    def _gaps(self, block: Any, theta: Array, slopes: bool) -> tuple[Array, Array]:
        """Return each gap's (gaps, units) moments, and the (2, gaps, rows, units) sums of slopes.

        Row t is split at the gap's upper cut and row s at its lower. Given that one of the two is
        above its cut, the log odds that it is t are their indices' difference less the gap.
        """
        index, endog, length = block.linear(theta)[0], block.endog, len(block.rows)
        gaps = np.diff(theta[self.panel.extras], prepend=0.0)
        weights = np.ones((length, 1)) if block.row_weights is None else block.row_weights
        moments, sums = (
            np.zeros((len(gaps), endog.shape[1])),
            np.zeros((2, len(gaps), *endog.shape)),
        )
        step = max(1, _PAIRS_AT_ONCE // endog.size)
        for t in (np.arange(length)[run] for run in runs(length, step)):
            distinct = (t[:, None] != np.arange(length))[..., None]
            shares = distinct * (weights[t, None] + weights) / (2 * max(length - 1, 1))
            for j, gap in enumerate(gaps):
                first = (endog[t] > j + 1)[:, None]
                counted = (first != (endog > j)) * shares
                chance = special.expit(index[t, None] - index - gap)
                moments[j] += ((chance - first) * counted).sum(axis=(0, 1))
                if slopes:
                    variance = chance * (1 - chance) * counted
                    sums[0, j, t] += variance.sum(axis=1)
                    sums[1, j] += variance.sum(axis=0)
        return moments, sums

    def moment(self, theta: Array) -> Array:
        panel, total = self.panel, np.zeros(len(theta))
        if not panel.admissible(theta):
            return total * np.nan
        total[panel.slots[0]] = sum(logit.moment(theta[panel.slots[0]]) for logit in self.logits)
        for block in self.blocks:
            total[panel.extras] += self._gaps(block, theta, False)[0] @ block.weights
        return _in_cuts(total, panel.extras)

    def linearize(self, theta: Array) -> Linearization:
        panel, (slots,), cuts = self.panel, self.panel.slots, self.panel.extras
        scores, jacobian = np.zeros((len(theta), panel.n_units)), np.zeros((len(theta),) * 2)
        parts = [logit.linearize(theta[slots]) for logit in self.logits]
        scores[slots] = sum(part.scores.T for part in parts)
        jacobian[np.ix_(slots, slots)] = sum(part.jacobian for part in parts)
        if cuts.start == cuts.stop:
            return replace(parts[0], jacobian=jacobian)
        for block in self.blocks:
            moments, sums = self._gaps(block, theta, True)
            scores[cuts, block.units] = moments * block.weights
            jacobian[cuts, slots] += block.regressors.by_unit(sums[0] - sums[1]) @ block.weights
            own = sums[0].sum(axis=1) @ block.weights
            jacobian[cuts, cuts] += np.diag(own[1:], -1) - np.diag(own)
        scores, jacobian = _in_cuts(scores, cuts), _in_cuts(jacobian, cuts)
        return Linearization(scores.sum(axis=1), scores.T, jacobian, scores @ scores.T)


def _in_cuts(values: Array, cuts: slice) -> Array:
    """Turn the gaps' moments into the cut points': each widens one gap and narrows the next."""
    values[cuts][:-1] -= values[cuts][1:].copy()
    return values
