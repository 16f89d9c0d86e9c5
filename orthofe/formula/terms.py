"""A formula's right side as terms, refusing what reads like arithmetic and what is too large."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import chain
from math import comb
from typing import Any

import patsy
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from orthofe.errors import OrthoError
from orthofe.formula.habits import check_text
from orthofe.formula.syntax import backquoted, quoted, without_backquotes

MAX_COLUMNS = 2_000
_MAX_CELLS = 1_000_000_000
# The product of two sums makes each interaction up to twice.
_MAX_PRODUCTS = 4 * MAX_COLUMNS


def check_size(columns: int, rows: int, at_least: bool = False) -> None:
    """Raise for a matrix of regressors beyond the limits."""
    if columns > MAX_COLUMNS or rows * columns > _MAX_CELLS:
        raise OrthoError(
            f"The regressors make {'at least ' * at_least}{columns:,} columns on {rows:,} rows; "
            f"the limits are {MAX_COLUMNS:,} columns and {_MAX_CELLS:,} cells. Absorb large "
            "factors as effects, as in 'y ~ x | id + year'."
        )


@lru_cache(maxsize=64)
def parse_terms(right: str) -> list[Any]:
    """Return patsy's terms for a right side."""
    check_text(right)
    try:
        tree = parse_formula(without_backquotes(right))
        description = _Expansion().eval(tree, require_evalexpr=False)
    except (patsy.PatsyError, RecursionError) as error:
        raise OrthoError(f"Cannot read the formula {right!r}: {error}") from error
    if description.lhs_termlist:
        raise OrthoError(f"Expected only the right side of a formula; got {right!r}.")
    for name in backquoted(right):
        for factor in (factor for term in description.rhs_termlist for factor in term.factors):
            factor.code = factor.code.replace(quoted(name), f"`{name}`")
    return description.rhs_termlist


def normalised(code: str) -> str:
    """Return a factor's code with the spacing that it has in a parsed formula."""
    return patsy.EvalFactor(code).code


class Term(patsy.Term):
    """A product of factors, named ``title`` if the user wrote it otherwise, as i(a, b) is."""

    def __init__(self, factors: Iterable[Any], title: str | None = None) -> None:
        super().__init__(factors)
        self.title = title

    def name(self) -> str:
        """Return the term's name in tests and tables."""
        return self.title or super().name()


def split_terms(right: str, parts: Mapping[str, list[str]]) -> list[Term]:
    """Return a right side's terms, with some factors replaced by the product of their parts.

    A factor of no parts is an offset, which is no term.
    """
    terms = []
    for term in parse_terms(right):
        own = [parts.get(factor.code) for factor in term.factors]
        if [] in own and len(own) > 1:
            raise OrthoError(f"An offset cannot be part of the interaction {term.name()!r}.")
        if not any(own):
            terms += [] if [] in own else [Term(term.factors)]
            continue
        split = (map(patsy.EvalFactor, p) if p else [f] for f, p in zip(term.factors, own))
        terms.append(Term(chain.from_iterable(split), term.name()))
    return list(dict.fromkeys(terms))


class _Expansion(Evaluator):
    """Patsy's algebra of terms, with sums of any length and a check before each product."""

    def __init__(self) -> None:
        super().__init__()
        self._done: dict[int, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) not in self._done:
            if _is_sum(tree):
                self._done[id(tree)] = self._sum(tree)
            else:
                if tree.type in ("*", ":", "/", "**"):
                    self._check_product(tree)
                self._done[id(tree)] = super().eval(tree, require_evalexpr)
        return self._done[id(tree)]

    def _sum(self, tree: Any) -> Any:
        """Add and remove terms in a loop, where patsy recurses once for each."""
        steps = []
        while _is_sum(tree):
            steps.append((tree.type == "+", tree.args[1]))
            tree = tree.args[0]
        first = self.eval(tree)
        terms = dict.fromkeys(first.terms)
        intercept = first.intercept or (False if first.intercept_removed else None)
        for adds, node in reversed(steps):
            part = self.eval(node)
            if part.intercept or node.type == "ZERO":
                intercept = adds == part.intercept
            if adds:
                terms.update(dict.fromkeys(part.terms))
                continue
            if part.terms and not any(term in terms for term in part.terms):
                raise OrthoError(
                    f"In a formula, '- {_text(node)}' removes a term, and there is none to remove. "
                    "For a difference, write I(a - b)."
                )
            for term in part.terms:
                terms.pop(term, None)
        origin = tree.origin if intercept else None
        return IntermediateExpr(bool(intercept), origin, intercept is False, list(terms))

    def _check_product(self, tree: Any) -> None:
        left, right = self.eval(tree.args[0]).terms, tree.args[1]
        if tree.type == "**":
            power = int(_text(right)) if _text(right).isdigit() else 1
            count = sum(comb(len(left), k + 1) for k in range(min(power, len(left), 20)))
            collapses = right.type == "NUMBER"
        else:
            others = self.eval(right).terms
            count, collapses = len(others) * (1 if tree.type == "/" else len(left)), left == others
        if collapses and len(left) == 1:
            raise OrthoError(
                f"In a formula, {_text(tree)!r} crosses a term with itself, which leaves it as it "
                f"is. For arithmetic, write I({_text(tree)})."
            )
        if count > _MAX_PRODUCTS:
            raise OrthoError(
                f"The formula expands to {count:,} terms or more; the limit is {MAX_COLUMNS:,} "
                "columns. Write fewer interactions."
            )


def _is_sum(tree: Any) -> bool:
    return tree.type in ("+", "-") and len(tree.args) == 2


def _text(tree: Any) -> str:
    return tree.origin.relevant_code()
