"""A statistic for serial correlation that stays centred under lags and feedback.

It multiplies a row's departure from its later rows by the last row's departure from its earlier
ones. The two share no error, and the second is known when the first is drawn.
"""

import numpy as np

from orthofe.arrays import Array
from orthofe.panel.sequential.feedback import Departures
from orthofe.panel.sequential.forecasts import behind
from orthofe.panel.sequential.panel import SequentialPanel

FEWEST_ROWS = 4


def _surprises(rows: Departures) -> Array:
    """Return how far each outcome is from what earlier ones foretold; for counts, as a ratio."""
    if rows.means is None:
        return rows.effects - behind(rows.effects)
    outcomes = rows.block.endog
    foretold = rows.means[1:] * behind(outcomes)[1:] / behind(rows.means)[1:]
    total = outcomes[1:] + foretold
    return np.vstack(
        [0 * outcomes[:1], (outcomes[1:] - foretold) / np.where(total > 0, total, 1.0)]
    )


def products(panel: SequentialPanel, rows: Array, theta: Array) -> tuple[Array, Array, int]:
    """Return each unit's weighted sum over the masked rows, the total's slope, and the pairs."""
    sums, slope, count = np.zeros(panel.n_units), np.zeros(len(theta)), 0
    for block in panel.blocks(rows & (panel.count(rows) >= FEWEST_ROWS)[panel.units]):
        own, earlier = Departures(block, theta), np.zeros(block.rows.shape)
        earlier[2:] = _surprises(own)[1:-1]
        sums[block.units] = (earlier * own.residuals).sum(axis=0) * block.weights
        slope += own.slope(earlier)
        count += (len(block.rows) - 3) * len(block.units)
    return sums, slope, count
