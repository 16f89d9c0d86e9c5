"""What users of R and Stata write from habit, and how to write it here."""

import ast
import re
from collections.abc import Collection

from orthofe.errors import NoOrthogonalMomentError, OrthoError
from orthofe.formula.syntax import QUOTED

_LAG = (
    "Write lag(x), lag(x, 2), lead(x) or diff(x), with one term for each lag, and pass time='year' "
    "unless time is among the effects."
)
_EFFECTS = "Name the effects after a bar, as in 'y ~ x | id + year'."
_INSTRUMENTS = "Instruments go last, as in 'y ~ x | id | d ~ z'."
_CLUSTER = "Pass cluster='state' to fit."
_SEVERAL = "Fit one formula at a time, in a loop."
_REFERENCE = "Write C(year, Treatment(2002)) or i(year, ref=2002) to leave out a level."
_FAMILY = "The class sets the family: OrthoLogit, OrthoProbit, OrthoPoisson or OrthoOLS."
_COVARIANCE = "Pass cluster='state' to fit for clustered errors, or cov_type='robust'."

# Text that no formula can hold outside quotes.
_PATTERNS = {
    r"\b([lfd]|lag|lead|diff)\([^()]*(\([^()]*\))?, *-?\d+ *: *-?\d|\b[LFDlfd]\([\d /]+\)\.": _LAG,
    r"\b[LFDSlfd]+\d*\.\(|\b(plm|dplyr|stats)::": _LAG,
    "#": "Write a:b for Stata's c.a#c.b, a*b for c.a##c.b, and C(a) for i.a.",
    r"\w\$\w": "Name a column by itself, without its frame.",
    r"[~+]\s*\([\w\s+]+\)\s*\^": "Write (a + b)**2 for all pairs, and I((a + b)**2) for a square.",
    "%in%": "Write x.isin([1, 2]) for membership, and b/a for nested terms.",
    r"\bas\.(factor|character)\b": "Write C(x) or factor(x).",
    r"\bas\.(numeric|integer)\b": "Write I(1 * x), or convert the column with pandas.to_numeric.",
    r"\bis\.na\b": "Write x.isna().",
    r"!(?!=)": "Write I(1 - x) to reverse a 0/1 column, or I(x != 1).",
    r"(^|[~+])\s*\.\s*($|[-+|])": "List the regressors, as ' + '.join(columns) does.",
    r"\(\s*[01]\s*\|": f"The effects are fixed, not random. {_EFFECTS}",
    r"[~+]\s*[(\[][\w\s+]*\w\s*[=~](?!=)": _INSTRUMENTS,
}
_NAMES = {
    "l f d L F D shift Lag Lead Diff": _LAG,
    "EntityEffects TimeEffects FixedEffects fe strata absorb": _EFFECTS,
    "cluster": _CLUSTER,
    "sw sw0 csw csw0 mvsw": _SEVERAL,
    "relevel contr": _REFERENCE,
    "c": "Write a list as [-1, -2].",
    "cbind": "The outcome is one column.",
    "poly": "Write x + I(x**2).",
    "ifelse": "Write np.where(condition, a, b).",
    "interaction": "Write C(a):C(b).",
    "ln": "Write log(x).",
    "asinh": "Write np.arcsinh(x).",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "TRUE FALSE": "Write True or False.",
    "Inf": "Write np.inf.",
}
_KEYWORDS = {
    "vcov vce se robust cov_config": _COVARIANCE,
    "clusters cluster_entity cluster_time": _CLUSTER,
    "ssc debiased": "Pass cov_kwds={'use_correction': False} to fit to leave out G/(G-1).",
    "family link": _FAMILY,
    "absorb fixef fe effect effects entity_effects time_effects index": _EFFECTS,
    "lags": (
        "OrthoOLS and the binary classes take it. In OrthoPoisson, write log1p(lag(y)). No other "
        "class has a moment that allows a lagged outcome."
    ),
    "panel_id": "Name the unit after a bar, as in 'y ~ x | id', and pass time='year'.",
    "instruments instrument iv": _INSTRUMENTS,
    "weight pweight aweight fweight freq_weights var_weights weights_type": (
        "Pass weights='w' with the formula; they are sampling weights."
    ),
    "na_action na_rm": "Pass missing='drop' or missing='raise' with the formula.",
    "context": "Pass eval_env, a dict of the formula's other names.",
}


def _hint(hints: dict[str, str], name: str) -> str | None:
    return next((hint for names, hint in hints.items() if name in names.split()), None)


def check_text(formula: str) -> None:
    """Raise for another program's syntax."""
    bare = QUOTED.sub("_", formula)
    for pattern, hint in _PATTERNS.items():
        if re.search(pattern, bare):
            raise OrthoError(f"Cannot read the formula {formula!r}. {hint}")


def check_name(name: str, tree: ast.expr, columns: Collection[str]) -> None:
    """Raise if a name that a term reads in vain is another program's word or prefix."""
    hint = None
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and (text := ast.unparse(node)).startswith(f"{name}."):
            if text in columns:
                hint = f"Write a column name with a dot as `{text}` or Q({text!r})."
                break
            hint = _prefix_hint(name, node.attr) if node.attr in columns else hint
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == name:
            hint = _hint(_NAMES, name)
    # One letter, unless it is called, is more likely a misspelt column.
    if hint := hint or (_hint(_NAMES, name) if len(name) > 2 else None):
        raise OrthoError(f"Unknown name {name!r} in the term {ast.unparse(tree)!r}. {hint}")


def _prefix_hint(prefix: str, column: str) -> str | None:
    if prefix in ("i", "c"):
        return f"Write C({column}) for a factor, and {column} for a number."
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return f"Write i({column}, ref={base[1]})."
    return _LAG if re.fullmatch(r"([LFDSlfd]\d*)+", prefix) else None


def check_operators(code: str, tree: ast.expr) -> None:
    """Raise for a caret as a power, and for a reference level passed to C() by name."""
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(_, ast.BitXor(), ast.Constant() | ast.UnaryOp(ast.USub())):
                raise OrthoError(f"In the term {code!r}, ^ is not a power. Write I(x**2) for one.")
            case ast.Call(ast.Name("C" | "factor"), _, [*_, ast.keyword("ref" | "base")]):
                raise OrthoError(f"Cannot read the term {code!r}. {_REFERENCE}")


def check_keyword(name: str) -> None:
    """Raise if a keyword that is not valid is another program's, or another class's."""
    if name == "predetermined":
        raise NoOrthogonalMomentError(
            "With feedback from the outcome, only OrthoOLS and OrthoPoisson have moments that are "
            "free of the effects. Pass predetermined to one of those, with the formula; for a "
            "binary outcome, OrthoOLS is the linear probability model."
        )
    if hint := _hint(_KEYWORDS, name):
        raise OrthoError(f"Unknown keyword {name!r}. {hint}")
