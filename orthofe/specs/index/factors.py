"""A sample's smaller factors, and the structure of effects that their route needs."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from orthofe.arrays import Array, is_huge, one_for_each
from orthofe.crossed.effects import CrossedEffects
from orthofe.crossed.mle import separated_by_pairs
from orthofe.engine.mixed import MixedMatrix
from orthofe.estimation.equation import Order
from orthofe.estimation.first_step import Structure
from orthofe.estimation.problem import Fold
from orthofe.factors.absorbed import Absorbed
from orthofe.factors.effects import FactorEffects, Treatment
from orthofe.factors.profiled import ProfiledEffects
from orthofe.factors.smaller import Factor, boundary_counts
from orthofe.factors.sparseness import bias_left, links_of
from orthofe.identify.screen import finite_rows
from orthofe.panel.regressors import SMALLEST_SET, Dummies, disjoint_sets
from orthofe.sample.clock import dummy_terms, is_time
from orthofe.sample.sample import Sample
from orthofe.specs.routes import Case, choose, has_few_periods, is_long_table, route

# So few levels cannot make a sample sparse that is long enough to be summed over partitions.
_FEW_LEVELS = 32


def spelt_factors(sample: Sample, regressors: list[str], exog: Array) -> list[Factor]:
    """Return the plain sets of dummies among the regressors, such as ``C(year)``.

    Interactions and event-study cells are not, nor is a covariate with a few levels.
    """
    design, found = sample.design, []
    if design is None:
        return []
    place = {name: j for j, name in enumerate(regressors)}
    for term, ids in dummy_terms(design, sample.terms, sample.loadings is not None).items():
        columns = np.array([place[name] for name in sample.terms[term] if name in place], int)
        plain = len(columns) >= SMALLEST_SET and not term.startswith("i(")
        if plain or (len(columns) and is_time(sample, ids)):
            examples = one_for_each(ids.codes, np.arange(len(sample)))
            table = sparse.csr_array(exog[np.ix_(examples, columns)])
            found.append(Factor(ids.name, ids.codes, table, columns))
    bare = np.array([j for name, j in place.items() if name in design.columns], int)
    for members in disjoint_sets([exog[:, j] for j in bare]):
        codes, columns = np.full(len(sample), len(members)), bare[list(members)]
        for code, rows in enumerate(members.values()):
            codes[rows] = code
        table = sparse.eye_array(len(members) + 1, len(members), format="csr")
        name = f"{regressors[columns[0]]} to {regressors[columns[-1]]}"
        found.append(Factor(name, codes, table, columns))
    return found


def structure_of(spec: Any, by_row: bool, options: Any) -> Structure:
    """Return the effects of a model with a linear index, as `choose` says to treat them."""
    sample, index = spec.sample, spec.index
    spelt = spelt_factors(sample, spec.regressors, spec.exog) if sample.factors else []
    if sample.is_panel and not spelt:
        return spec.unit_effects(Dummies(), by_row)
    design = sample.effect_design()
    usable = np.ones(len(sample), bool) if index.separated is None else index.separated == 0
    # The unit and the smaller factors, however they are spelt. Dyads and controls may have no unit.
    ordered = sorted(sample.factors, key=lambda ids: ids is not sample.unit)
    linked = [one.codes for one in (*ordered, *spelt)], usable, index.boundary
    case = Case(
        spec.likelihood,
        spec.order,
        design,
        spec.crossed_family,
        len(spec.index_labels),
        sample.weights is not None and bool(np.ptp(sample.weights) > 0),
        by_row,
        *_first_step(options),
        summed=spec.on_partitions,
        sparseness=cache(partial(_sparseness, *linked)),
        lopsided=partial(_is_lopsided, design, index.boundary),
        bulky=_is_bulky(spec, by_row, options),
    )
    choice = choose(case)
    if choice.kind == "crossed":
        return spec.crossed_effects()
    corrected = choice.corrected and (options is None or options.corrects)
    # A part of a split may not identify the effects, which a penalty would hide.
    penalised, counts = corrected and not case.split, boundary_counts(index.boundary[usable])
    if sample.trials is not None:
        counts = boundary_counts(2 * sample.endog[usable] - 1, sample.trials[usable])
    treatment = Treatment(spelt, None, counts, spec.order, corrected, penalised, choice.warnings)
    levels = sum(int(codes.max()) + 1 for codes in linked[0][1:]) if case.summed else 0
    if corrected and spec.likelihood != "linear" and levels > _FEW_LEVELS:
        treatment = replace(treatment, links=partial(links_of, *linked, summed=True))
    if sample.is_panel:
        return FactorEffects(spec.unit_effects(Dummies(), by_row), treatment)

    # With crossed effects, order 2's sandwich without clusters is over rows.
    by_row = by_row or (case.is_usual and options is not None and not options.clusters)
    if by_row and not case.by_row:
        choice = choose(replace(case, by_row=True))
    finite, guess = None, None
    as_mle = case.family is not None and case.family.multiplicative
    if as_mle and corrected and not (case.bulky and has_few_periods(design)):
        finite, guess = _from_mle(spec.crossed_effects())
    elif as_mle or not penalised:
        finite = finite_rows(sample, index.boundary, usable)
        if as_mle and _zeros_link_sets(design, finite, index.boundary):
            apart = separated_by_pairs(design.subset(finite), index.boundary[finite])
            finite = finite.copy()
            finite[finite] = ~apart
    absorbed = Absorbed(
        design, [ids.name for ids in sample.factors], usable, finite, index.boundary
    )
    if case.is_usual and not case.weighted:
        treatment = replace(treatment, exact=partial(_exact, spec, 2, "shrink"))
    elif case.bulky and not case.summed and choose(replace(case, bulky=False)).kind == "crossed":
        treatment = replace(treatment, exact=partial(_exact, spec, spec.order, case.first_step))
    treatment = replace(treatment, absorbed=absorbed)
    if choice.kind == "profiled":
        return ProfiledEffects(spec.unit_effects(Dummies(), by_row), treatment, guess)
    return FactorEffects(spec.unit_effects(absorbed.dummies, by_row), treatment)


def _is_bulky(spec: Any, by_row: bool, options: Any) -> bool:
    """Say whether this is the usual fit of a large sample, clustered by whole units."""
    sample, family = spec.sample, spec.crossed_family
    usual = _first_step(options) in (("mle", False), ("shrink", False))
    large = isinstance(spec.exog, MixedMatrix) or is_huge(len(sample))
    if family is not None and not family.binary and sample.weights is None:
        large = large or is_long_table(sample.effect_design())
    return bool(large and usual and options.clusters and not by_row)


def _first_step(options: Any) -> tuple[str, bool]:
    """Return the kind of first step, and whether there is a split."""
    # Supplied effects take no correction, and the exact projection where there is one.
    if options is None or not options.corrects:
        return "supplied", False
    kind = options.first_step if isinstance(options.first_step, str) else "supplied"
    return kind, options.splitting.rule is not None


def _exact(spec: Any, order: Order, first_step: Any) -> Fold:
    problem = route(spec.likelihood, spec.crossed_effects(), order, spec.linear_in_effects)
    return Fold(problem, first_step, None, None)


def _from_mle(crossed: CrossedEffects) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
    """Return a Poisson model's rows with finite effects, and a start; its equation is the MLE's."""
    step = crossed.mle(crossed.usable, None)

    def guess() -> tuple[Array, Array]:
        theta = step.reference.pilot
        return theta, step.finite_effects(theta)[crossed.design.head]

    return crossed.usable & (step.signs == 0), guess


def _zeros_link_sets(design: Any, finite: Array, boundary: Array) -> bool:
    """Say whether only zero counts link some levels, whose effects may then run off together."""
    sets = copy(design).subset(finite & (boundary == 0)).n_sets
    return bool(sets > 1 and sets > copy(design).subset(finite).n_sets)


def _is_lopsided(design: Any, boundary: Array) -> bool:
    """Say whether 99% of the rows of some level with a hundred have the same outcome."""
    others = (codes for j, codes in enumerate(design.factors) if j != design.leader)
    sums = ((np.bincount(codes), np.abs(np.bincount(codes, boundary))) for codes in others)
    return any(((rows >= 100) & (net >= 0.98 * rows)).any() for rows, net in sums)


def _sparseness(factors: Sequence[Array], rows: Array, boundary: Array) -> float:
    """Forecast the bias that the correction leaves; the unit comes first among the factors."""
    units, *others = (int(codes.max()) + 1 for codes in factors)
    # A table that is mostly filled links every level to many units.
    if sum(others) * units <= 4 * len(rows):
        return 0.0
    return bias_left(links_of(factors, rows, boundary, summed=False))
