"""Global sums of targets, and bounds on the bias of those and of the coefficients."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orthofe.arrays import Array
from orthofe.estimation.target import Averaging, Totals
from orthofe.exact.ridge.cutting import pieces_of, ridge_of
from orthofe.exact.ridge.penalised import extremes
from orthofe.exact.ridge.piece import Local
from orthofe.exact.ridge.trials import per_trial

_PROBE_ENTRIES = 150_000


def _counted(step: Any) -> Array:
    return step.regular | (step.signs != 0)


def _locals(step: Any, request: Averaging, depth: int) -> Iterator[Local]:
    references, separated = step.references, step.structure.separated is not None
    ridge = ridge_of(request.ridge, references.panel)
    rows = _counted(step) if request.size else step.usage.rows
    for piece in pieces_of(
        references, rows, depth, step.panel if separated and request.size else None
    ):
        yield Local(piece, request.theta, ridge)


def _targets(local: Local, request: Averaging, nodes: Array, laws: Array) -> Array:
    """Return the targets' sums, with zero at any effect that is outside the model."""
    return np.where(laws.any(axis=0), local.piece.targets(request, local.theta, nodes), 0.0)


def global_totals(step: Any, request: Averaging) -> Totals:
    """Sum, over units, the function of the outcomes whose mean is nearly each target."""
    request, size = per_trial(request, step.panel), len(request.theta)
    sums, jacobian = np.zeros((step.panel.n_units, request.size)), np.zeros((request.size, size))
    for local in _locals(step, request, max(size, request.size)):
        piece = local.piece
        means = _targets(local, request, piece.grid.nodes, local.laws)
        sums[piece.block.units] += np.einsum("mkn,kn->nm", means, local.mean_weights)
        if size and request.slopes:
            jacobian += piece.target_slopes(request, local.mean_weights)
            jacobian += local.through_laws(*local.with_means(means))
    return Totals(sums, jacobian, _counted(step))


def bias_bounds(step: Any, request: Averaging, combination: Array | None) -> Array:
    """Return the (2, m) least and greatest mean errors, whatever each unit's effect is.

    The errors are those of the targets' totals, if there are targets, plus m combinations of the
    coefficients' moments, unless those are exact.
    """
    if step.structure.separated is not None and request.size and combination is not None:
        # The two are over different rows, so each takes its own worst case.
        alone = bias_bounds(step, replace(request, targets=[]), combination)
        return alone + bias_bounds(step, request, None)
    size = request.size if combination is None else len(combination)
    request, bounds = per_trial(request, step.panel), np.zeros((2, size))
    for local in _locals(step, request, max(size, len(request.theta))):
        piece, theta = local.piece, local.theta
        # A lone row counts in averages alone.
        own = combination if len(piece.block.rows) > 1 else None
        values = np.zeros((size, *piece.seen.shape))
        if request.size:
            values += local.with_means(_targets(local, request, piece.grid.nodes, local.laws))[0]
        if own is not None:
            values += piece.combined(local, own)
        curves, probes = [], piece.grid.probes
        by_unit = values.transpose(2, 0, 1).copy()
        for nodes in np.array_split(
            probes, min(len(probes), -(-len(probes) * piece.seen.size // _PROBE_ENTRIES))
        ):
            laws = piece.laws(theta, nodes)
            errors = (by_unit @ laws.transpose(2, 0, 1).copy()).transpose(1, 2, 0)
            if request.size:
                errors -= _targets(local, request, nodes, laws)
            curves.append(errors if own is None else errors + piece.plain_means(theta, nodes, own))
        bounds += extremes(np.concatenate(curves, axis=1)).sum(axis=-1)
    return bounds
