"""The conditional logit's score for shares, which have no count to condition on.

Draw each row's 0/1 outcome with its share as the chance. The draws follow the logit, so their
conditional score has mean zero at every effect, and so has its mean given the shares: the score
averaged over the Poisson-binomial law of the count.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.errors import NoOrthogonalMomentError
from orthofe.exact.ridge.counts import count_laws
from orthofe.panel.projected_score import Conditional

# The work and the memory for a unit grow as the square of its length.
LONGEST_UNIT, _PIECE_ENTRIES = 2_000, 1_000_000
_FAR = 300.0


class ConditionalShares(Conditional):
    """Given the count of all a unit's rows, the count of its first t is a Markov chain in t.

    Running the chain back from the count's law adds only positive terms, so nothing cancels.
    """

    def __init__(self, blocks: Sequence[Any], n_units: int) -> None:
        if (longest := max(len(block.rows) for block in blocks)) > LONGEST_UNIT:
            raise NoOrthogonalMomentError(
                f"The conditional logit of shares takes units of up to {LONGEST_UNIT:,} rows, and "
                f"one has {longest:,}. Use order=2, which has no bias to speak of in long units."
            )
        cuts = (block.cut(max(1, _PIECE_ENTRIES // len(block.rows) ** 2)) for block in blocks)
        super().__init__([piece for pieces in cuts for piece in pieces], n_units)
        self._laws = [count_laws(block.endog) for block in self.blocks]

    def _evaluate(self, number: int, theta: Array, weights: Array | None) -> tuple[Array, Any]:
        block = self.blocks[number]
        chances = _last_chances(np.exp(np.clip(block.linear(theta), -_FAR, _FAR)))
        # With row t a success and s of the earlier ones, the first t + 1 have s + 1.
        law, successes = self._laws[number], []
        for chance in reversed(chances):
            successes.append(law[1:] * chance)
            law = law[:-1].copy()
            law[1:] *= 1 - chance[:-1]
            law += successes[-1]
        successes.reverse()
        residual = block.endog - np.array([one.sum(axis=0) for one in successes])
        # Variances given the count would tie the instrument to the shares, so rows count alike.
        residual = block.instrumented(residual, np.ones(residual.shape))
        if weights is None:
            return residual, None

        exog, size, own = block.exog, len(theta), block.row_weights
        if own is not None:
            exog = np.concatenate([exog, block.regressors.net(own).array() * own])
        total = _covariances(exog, chances, successes, weights)
        return residual, np.stack([total[0, -size:, :size], total[-1, -size:, -size:]])


def _last_chances(odds: Array) -> list[Array]:
    """For each row t, return its (t + 1, units) chances given 1 to t + 1 successes up to it.

    ``ratios`` are those of successive symmetric functions of the earlier odds, and cannot overflow.
    """
    ratios, chances = np.zeros((len(odds) + 1, odds.shape[1])), []
    for t, own in enumerate(odds):
        total = ratios[: t + 1] + own
        chances.append(own / total)
        total[1:] *= ratios[:t] / total[:-1]
        ratios[: t + 1] = total
    return chances


def _covariances(
    exog: Array, chances: list[Array], successes: list[Array], weights: Array
) -> Array:
    """Sum the mean covariance of X'y given the count over units, for each row of ``weights``.

    Each step of the chain adds the variance of the choice between its two branches.
    """
    size, length, width = exog.shape
    means, total = np.zeros((size, length + 1, width)), np.zeros((len(weights), size, size))
    for t, (chance, success) in enumerate(zip(chances, successes)):
        gaps = means[:, : t + 1] + exog[:, t, None] - means[:, 1 : t + 2]
        means[:, 1 : t + 2] += chance * gaps
        flat, variance = gaps.reshape(size, (t + 1) * width), success * (1 - chance)
        for out, own in zip(total, weights):
            out += (flat * (variance * own).ravel()) @ flat.T
    return total
