"""Nonlinear regression with fixed effects."""

from typing import Any

from orthofe.errors import OrthoError
from orthofe.formula.formula import caller_namespace
from orthofe.models.expression_models import KEYWORDS, ExpressionModel, Written
from orthofe.specs.base import Specification
from orthofe.specs.nls import NLSSpecification


class OrthoNLS(ExpressionModel):
    """Nonlinear regression with fixed effects, y = m(x, theta, a) + e, with Gaussian errors.

    ``params`` holds the common parameters in the order of ``start``, then ``sigma2``.
    ``order="full"`` exists where the mean is linear in the effects.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : DataFrame, dict or array_like
        The columns that the mean reads. Unnamed ones go, in order, to the function's arguments
        that are neither effects nor keys of ``start``.
    mean : callable or str
        A NumPy function of one row, such as ``lambda a, b, x: a * np.exp(b * x)``.
    **options
        As in `from_formula`, except that missing values are refused unless ``missing="drop"``.
    """

    _keywords = (*KEYWORDS, "variance_by", "offset")
    _role, _kind = "mean", NLSSpecification

    def __init__(self, endog: Any, exog: Any, mean: Any, **options: Any) -> None:
        self._from_arrays(endog, exog, mean, options)

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Any:
        """Build the model from an expression for the mean.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ a / (1 + exp((xmid - age) / scal))"``. Each name is a column, an effect
            or a key of ``start``. Functions may be written ``exp`` or ``np.exp``.
        data : DataFrame
            A pandas, polars or Dask frame. It is never changed.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        groups : str or array_like
            The panel id.
        effects : str, list or dict
            A unit's effect or effects; or, without ``groups``, a dict from each effect to its id
            column, for crossed effects.
        start : dict
            Starting values. An effect with none starts at zero.
        order : int or "full"
            The order of orthogonality, by default 2.
        variance_by : str or array_like, optional
            Gives each level its own variance, named ``sigma2[level]``.
        time, offset, weights, missing
            As in `OrthoLogit.from_formula`; the offset is added to the mean.

        Returns
        -------
        OrthoNLS
        """
        return cls._from_text(formula, data, options | {"subset": subset}, caller_namespace(0))

    @classmethod
    def _specify(cls, written: Written) -> Specification:
        columns = written.expression.columns(written.symbols, written.available)
        written.expression.check_uses(written.symbols)
        if set(columns) & set(written.outcome.variables):
            raise OrthoError(f"The mean cannot depend on the outcome {written.name!r}.")
        spec = cls._restore_specification(written.sample(columns), written.order, written.settings)
        spec.check_start()
        return spec
