"""A linear model with a lagged outcome: bias, error and coverage, beside three other estimators.

The effects are skewed, and the errors' variance differs by unit and falls to a quarter over time.
Each unit has an initial outcome and then T rows. By default the process is stationary at the start
and has a regressor; --pure drops the regressor, which leaves the lag weakly identified.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from orthofe import OrthoOLS

BURN_IN, SLOPE = 60, 0.25


def draw(units, rows, rho, pure, rng):
    """Return the (units, 1 + rows) outcomes and regressors."""
    effect, shape = rng.exponential(size=units) - 1, (BURN_IN + 1 + rows, units)
    falling = np.r_[np.full(BURN_IN, 2.0), np.linspace(2, 0.5, 1 + rows)]
    errors = np.sqrt(np.outer(falling, rng.uniform(0.5, 1.5, units))) * rng.normal(size=shape)
    x, y = rng.normal(size=shape) * (not pure), np.zeros(shape)
    y[0] = effect / (1 - rho)
    for t in range(1, len(y)):
        x[t] += 0.5 * x[t - 1] + 0.25 * effect * (not pure)
        y[t] = rho * y[t - 1] + SLOPE * x[t] + effect + errors[t]
    return y[BURN_IN:].T, x[BURN_IN:].T


def gmm(y, x, system):
    """Return the two-step estimate of Arellano and Bond (1991), or of Blundell and Bond (1998)."""
    units, count = len(y), y.shape[1] - 2
    dy, dx = np.diff(y), np.diff(x)
    outcome, regressors = dy[:, 1:], [dy[:, :-1], dx[:, 1:]]
    columns = [np.outer(y[:, s], np.arange(count) == t) for t in range(count) for s in range(t + 1)]
    columns += [dx[:, 1:]] * bool(x.any())
    shape = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    if system:
        zero = np.zeros((units, count))
        levels = [np.outer(dy[:, t], np.arange(count) == t) for t in range(count)] + [zero + 1]
        columns = [np.c_[z, zero] for z in columns] + [np.c_[zero, z] for z in levels]
        outcome = np.c_[outcome, y[:, 2:]]
        regressors = [
            np.c_[dy[:, :-1], y[:, 1:-1]],
            np.c_[zero, zero + 1],
            np.c_[dx[:, 1:], x[:, 2:]],
        ]
        shape = np.block([[shape, 0 * shape], [0 * shape, np.eye(count)]])
    z, w = np.stack(columns, axis=2), np.stack(regressors[: None if x.any() else -1], axis=2)
    flat = z.reshape(-1, z.shape[2])
    cross, right = flat.T @ w.reshape(len(flat), -1), flat.T @ outcome.ravel()
    variance = flat.T @ (shape @ z).reshape(flat.shape)
    for _ in range(2):
        weighted = np.linalg.solve(variance, cross)
        theta = np.linalg.solve(cross.T @ weighted, weighted.T @ right)
        moments = np.einsum("ntj,nt->nj", z, outcome - w @ theta)
        variance = moments.T @ moments
    return theta[0]


def estimates(y, x):
    """Yield each estimator's name, its estimate, and any standard error."""
    unit, period = np.divmod(np.arange(y.size), y.shape[1])
    frame = pd.DataFrame({"id": unit, "t": period, "y": y.ravel(), "x": x.ravel()})
    formula = f"y ~ lag(y){' + x' * bool(x.any())} | id"
    model = OrthoOLS.from_formula(formula, frame, time="t")
    fits = {"default": model.fit(), '"mle"': model.fit(first_step="mle")}
    fits["within"] = OrthoOLS.from_formula(formula, frame, time="t", order=0).fit()
    for name, fit in fits.items():
        yield name, fit.params["y.L1"] if fit.converged else np.nan, fit.bse["y.L1"]
    yield "Arellano-Bond", gmm(y, x, False), np.nan
    yield "system GMM", gmm(y, x, True), np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--pure", action="store_true")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for units, rows in ((1_000, 5), (150, 10)):
        for rho in (0.5, 0.9):
            found = []
            for seed in range(3 if args.quick else args.samples):
                sample = draw(units, rows, rho, args.pure, np.random.default_rng(seed))
                found += [(name, value - rho, se) for name, value, se in estimates(*sample)]
            table = pd.DataFrame(found, columns=["estimator", "bias", "median se"])
            # A sample without a root counts as one that is not covered.
            covers = (table.bias.abs() < 1.96 * table["median se"]).where(
                table.estimator.isin(["default", '"mle"', "within"])
            )
            table = table.assign(
                rmse=table.bias**2, coverage=1.0 * covers, failed=table.bias.isna()
            )
            summary = table.groupby("estimator", sort=False).mean()
            summary["median se"] = table.groupby("estimator")["median se"].median()
            print(f"\n{units:,} units x {rows} rows, persistence {rho}")
            print(
                summary.assign(rmse=summary.rmse**0.5).astype(float).round(3).to_string(),
                flush=True,
            )


if __name__ == "__main__":
    main()
