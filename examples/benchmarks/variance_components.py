"""Leave-out variance components against hdfe-stream, on its own simulated labour market.

Both prune, fit and leave out one row at a time, with the same number of random projections. Their
accuracy at that number is measured over seeds on a smaller market, where exact traces are at hand.
Only orthofe's time includes standard errors.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from hdfe_stream import leave_out_kss
from hdfe_stream.simulate import simulate_akm

from orthofe import OrthoOLS, OrthoWarning

FORMULA, DRAWS = "log_earn ~ age_squared | worker_id + firm_id", 100


def market(workers):
    return simulate_akm(workers, workers // 10, range(2005, 2011), p_move=0.2, p_obs=0.8334)


def ours(df, seed=0, draws=DRAWS, method="leave_out"):
    warnings.simplefilter("ignore", OrthoWarning)
    result = OrthoOLS.from_formula(FORMULA, df).fit()
    return result.variance_components(method, n_projections=draws, seed=seed).estimate.to_numpy()


def ours_by_trace(df):
    return ours(df, method="orthogonal")


def peer(df, seed=0):
    found = leave_out_kss(
        FORMULA, df, n_draws=DRAWS, seed=seed, leave_out="observation", verbose=False
    ).leave_out
    return np.array([found[name] for name in ("var(alpha)", "var(psi)", "cov(psi, alpha)")])


def measure(program, workers):
    program(market(1_000))  # Leaves compilation out of the time.
    df = market(workers)
    start = time.perf_counter()
    estimate = program(df)
    seconds = time.perf_counter() - start
    return len(df), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small markets")
    large, small, seeds = (2_000, 1_000, 2) if parser.parse_args().quick else (200_000, 5_000, 12)
    times = {}
    for program in (ours, ours_by_trace, peer):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows, times[program], memory, estimate = pool.submit(measure, program, large).result()
        print(
            f"{program.__name__}: {rows:,} rows, {times[program]:.1f} s, {memory:.0f} MB", estimate
        )
    print(f"time ratio: {times[ours] / times[peer]:.2f}")

    df = market(small)
    exact = ours(df, draws="exact")
    for program in (ours, peer):
        errors = np.array([program(df, seed) for seed in range(seeds)]) - exact
        print(f"{program.__name__}, {len(df):,} rows: sd over seeds", errors.std(axis=0, ddof=1))
        print("    mean less exact", errors.mean(axis=0))


if __name__ == "__main__":
    main()
