"""One small panel, and how to ask each class for each feature on it."""

import pickle
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import orthofe

UNITS, PERIODS = 66, 6


def make_data():
    rng, size = np.random.default_rng(3), UNITS * PERIODS
    unit, year = np.divmod(np.arange(size), PERIODS)
    x, z, v, c, e = rng.normal(size=(5, size))
    start = np.array([3, 4, 99])[unit % 3]
    index = 0.5 * x + 0.3 * v + 0.4 * rng.normal(size=UNITS)[unit] + 0.2 * (year >= start)
    latent = index + rng.logistic(size=size)
    # The first rows are also all the pairs of a network.
    ends = np.resize(np.triu_indices(28, 1), (2, 378))
    columns = {"id": unit, "year": year, "firm": rng.integers(12, size=size), "start": start}
    columns |= {"x": x, "z": z, "d": z + v, "c": c, "w": 1 + unit % 4}
    columns |= {"binary": 1 * (latent > 0), "grade": np.digitize(latent, [-0.7, 0.7])}
    columns |= {"real": index + e / 2, "hours": np.maximum(index + e / 2 + 0.5, 0)}
    columns["u"] = 1 + c**2
    columns["count"] = rng.poisson(np.exp(index + 1) * rng.gamma(3, 1 / 3, size))
    return pd.DataFrame(columns).join(pd.DataFrame({"i": ends[0], "j": ends[1]}))


DATA = make_data()
OUTCOMES = {
    "Logit": "binary",
    "Probit": "binary",
    "CLogLog": "binary",
    "Poisson": "count",
    "OLS": "real",
    "OrderedLogit": "grade",
    "OrderedProbit": "grade",
    "MNLogit": "grade",
    "NegativeBinomial": "count",
    "Tobit": "hours",
    "NLS": "real",
    "Model": "binary",
}


@dataclass(frozen=True)
class Call:
    """A user's lines: a model's terms, effects and keywords, those of `fit`, and what follows."""

    terms: tuple = ("x",)
    effects: tuple = ("id",)
    instruments: str = ""
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    data: object = None
    then: object = None

    def __add__(self, other):
        return Call(
            tuple(dict.fromkeys(self.terms + other.terms)),
            tuple(dict.fromkeys(self.effects + other.effects))
            if self.effects and other.effects
            else (),
            self.instruments or other.instruments,
            self.options | other.options,
            self.fit | other.fit,
            self.data or other.data,
            self.then or other.then,
        )

    def model(self, name):
        data, options = self.data(DATA) if self.data else DATA, dict(self.options)
        right, effects = " + ".join(self.terms), " + ".join(self.effects)
        if name in ("NLS", "Model"):
            right, effects = self._expression(name, options), ""
        parts = f"{OUTCOMES[name]} ~ {right}", effects, self.instruments
        formula = " | ".join(filter(None, parts))
        return getattr(orthofe, f"Ortho{name}").from_formula(formula, data, **options)

    def _expression(self, name, options):
        """Write the same index with named parameters and effects."""
        symbols = dict(zip("apq", self.effects))
        parts = [*symbols, *(f"b{j} * {term}" for j, term in enumerate(self.terms))]
        options["start"] = {f"b{j}": 0.1 for j in range(len(self.terms))}
        if options.pop("fe_formula", None):
            symbols, parts = symbols | {"s": "id"}, [*parts, "s * c"]
        if set(symbols.values()) == {"id"}:
            options |= {"groups": "id", "effects": list(symbols)}
        else:
            options["effects"] = symbols
        index = " + ".join(parts)
        if name == "NLS":
            return index
        options["outcome"] = [0, 1]
        return f"y * ({index}) - log1p(exp({index}))"

    def run(self, name):
        """Return the results, and the estimates and errors that the call is for."""
        results = self.model(name).fit(**self.fit)
        found = self.then(results) if self.then else results
        if isinstance(found, pd.DataFrame):
            return results, found["estimate"].to_numpy(), found["se"].to_numpy()
        return results, np.ravel(found.params), np.ravel(found.bse)


def on_dask(data):
    import dask.dataframe as dd

    return dd.from_pandas(data, npartitions=2)


PLAIN = Call()
FEATURES = {
    "smaller factors": Call(effects=("id", "year", "firm")),
    "unit slopes": Call(options={"fe_formula": "1 + c"}),
    "networks": Call(effects=(), options={"dyads": ("i", "j")}, data=lambda data: data.dropna()),
    "many controls": Call(options={"controls": "c + u"}),
    "instruments": Call(instruments="d ~ z"),
    "lagged regressors": Call(terms=("x", "lag(c)"), options={"time": "year"}),
    "lagged outcomes": Call(options={"lags": 1, "time": "year"}),
    "feedback": Call(options={"predetermined": ["x"], "time": "year"}),
    "weights by unit": Call(options={"weights": "w"}),
    "weights by row": Call(options={"weights": "u"}),
    "offsets": Call(options={"offset": "c"}),
    "Dask frames": Call(data=on_dask),
    "full order": Call(options={"order": "full"}),
    "global order": Call(options={"order": "global"}),
    "splits": Call(fit={"split": "half"}),
    "the jackknife": Call(fit={"cov_type": "jackknife", "cluster": "start"}),
    "event studies": Call(
        terms=("x", "sunab(start, year)"),
        effects=("id", "year"),
        then=lambda results: results.get_att(by="event"),
    ),
    "variance components": Call(then=lambda results: results.variance_components()),
    "simulation": Call(then=lambda results: results.bootstrap(2, "parametric")),
    "saving": Call(then=lambda results: pickle.loads(pickle.dumps(results)).get_margeff()),
}
