"""Leave-out variance components against hdfe-stream, on its own simulated labour market.

Both prune, fit and leave out one row at a time, with the same number of random projections. Their
accuracy at that number is measured over seeds on a smaller market, where exact traces are at hand.
Only orthofe's time includes standard errors. hdfe-stream needs pyfixest, so it runs on the peers'
Python; see ``peers.py``.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from panels import in_new_process, peak_gigabytes
from peers import PEER_PYTHON

from orthofe import OrthoOLS, OrthoWarning

FORMULA, DRAWS = "log_earn ~ age_squared | worker_id + firm_id", 100
PEER = f"""
import json, sys, time
from hdfe_stream import leave_out_kss
from hdfe_stream.simulate import simulate_akm

def market(workers):
    return simulate_akm(workers, workers // 10, range(2005, 2011), p_move=0.2, p_obs=0.8334)

def components(data, seed):
    options = dict(n_draws={DRAWS}, seed=seed, leave_out="observation", verbose=False)
    found = leave_out_kss("{FORMULA}", data, **options).leave_out
    return [float(found[name]) for name in ("var(alpha)", "var(psi)", "cov(psi, alpha)")]

components(market(1_000), 0)  # Leaves compilation out of the time.
data, seeds = market(int(sys.argv[1])), int(sys.argv[2])
data.write_csv(sys.argv[3])
start = time.perf_counter()
estimates = [components(data, seed) for seed in range(seeds)]
print(json.dumps([(time.perf_counter() - start) / seeds, estimates]))
"""


def by_peer(workers, seeds):
    """Return a market, the peer's seconds on it, and its estimates under each seed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "market.csv")
        command = [PEER_PYTHON, "-c", PEER, str(workers), str(seeds), path]
        seconds, estimates = json.loads(subprocess.check_output(command))
        return pd.read_csv(path), seconds, np.array(estimates)


def ours(data, seed=0, draws=DRAWS, method="leave_out"):
    warnings.simplefilter("ignore", OrthoWarning)
    result = OrthoOLS.from_formula(FORMULA, data).fit()
    return result.variance_components(method, n_projections=draws, seed=seed).estimate.to_numpy()


def measure(data, method):
    start = time.perf_counter()
    estimate = ours(data, method=method)
    return time.perf_counter() - start, peak_gigabytes(), estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small markets")
    large, small, seeds = (2_000, 1_000, 2) if parser.parse_args().quick else (200_000, 5_000, 12)
    data, peer, estimates = by_peer(large, 1)
    print(f"hdfe-stream: {len(data):,} rows, {peer:.1f} s", estimates[0])
    for method in "leave_out", "orthogonal":
        seconds, memory, estimate = in_new_process(measure, data, method)
        print(f"{method}: {seconds:.1f} s, ratio {seconds / peer:.2f}, {memory:.2f} GB", estimate)

    data, _, theirs = by_peer(small, seeds)
    exact, own = ours(data, draws="exact"), np.array([ours(data, seed) for seed in range(seeds)])
    for name, estimates in {"orthofe": own, "hdfe-stream": theirs}.items():
        print(f"{name}, {len(data):,} rows: sd over seeds", estimates.std(axis=0, ddof=1))
        print("    mean less exact", estimates.mean(axis=0) - exact)


if __name__ == "__main__":
    main()
