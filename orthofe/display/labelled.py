"""The names of averages, and arrays that can also be read by them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from orthofe.arrays import Array

_FROM_PANDAS = ("index", "loc", "iloc", "to_numpy", "to_dict", "to_frame")


def describe_keys(keys: Mapping[str, Any]) -> str:
    """Spell a group or a point as ``black=1, age=30``."""
    return ", ".join(f"{name}={spelt(value)}" for name, value in keys.items())


def spelt(value: Any) -> str:
    """Spell a level without a float's ".0" or a date's midnight."""
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value).removesuffix(" 00:00:00")


def named(term: str, keys: Mapping[str, Any]) -> str:
    """Name a term in a group or at a point, in a way that statsmodels' tests can read."""
    return f"{term}[{describe_keys(keys)}]" if keys else term


class Labelled(np.ndarray):
    """An array whose rows have names: ``p[0]``, ``p["x"]`` and ``p.loc["x"]`` all work.

    A Series would not serve programs that index by position. Whatever is computed from it, cut
    from it or saved is a plain array.
    """

    _names: pd.Index | None = None

    @classmethod
    def of(cls, values: Array, names: pd.Index) -> Labelled:
        """Name the rows of a vector or a matrix."""
        labelled = np.asarray(values).view(cls)
        labelled._names = names
        return labelled

    def _shown(self) -> Any:
        if self._names is None:
            return np.asarray(self)
        return (pd.Series if self.ndim == 1 else pd.DataFrame)(np.asarray(self), self._names)

    def __getitem__(self, key: Any) -> Any:
        first = key[0] if isinstance(key, list | tuple | pd.Index) and len(key) else key
        if isinstance(first, str) and self._names is not None:
            return self._shown().loc[key]
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name not in _FROM_PANDAS:
            raise AttributeError(name)
        return getattr(self._shown(), name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self._shown())

    def __str__(self) -> str:
        return str(self._shown())
