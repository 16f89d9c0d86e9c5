"""Time R's fixest and pyfixest on a numeric frame, each in a process of its own.

fixest needs Rscript on the path, and gets two threads. pyfixest runs on this Python, or on the one
that ``PEER_PYTHON`` names, since its builds lag behind Python's releases. A peer that cannot
run leaves its own error on the screen, and its times are NaN.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

PEER_PYTHON = os.environ.get("PEER_PYTHON", sys.executable)
# Each peer fits once for every line that it reads, and answers with the seconds.
FIXEST = """
library(fixest); setFixest_nthreads(2); setFixest_notes(FALSE)
data <- as.data.frame(matrix(readBin("{path}", "double", {size}), {rows}))
names(data) <- c({names})
for (name in c({whole})) data[[name]] <- as.integer(data[[name]])
f <- {formula}
fit <- switch("{family}",
    ols = function() feols(f, data, cluster = ~{cluster}),
    poisson = function() fepois(f, data, cluster = ~{cluster}),
    function() feglm(f, data, binomial("{family}"), cluster = ~{cluster}))
run <- function() {{ start <- Sys.time(); se(fit()); as.numeric(Sys.time() - start, "secs") }}
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {{ cat(run(), fill = TRUE); flush(stdout()) }}
"""
PYFIXEST = """
import functools, sys, time, warnings
import numpy, pandas, pyfixest
warnings.simplefilter("ignore")
data = pandas.DataFrame(numpy.fromfile("{path}").reshape(-1, {rows}).T, columns=[{names}])
data = data.astype(dict.fromkeys([{whole}], int))
glm = functools.partial(pyfixest.feglm, family="{family}")
fit = dict(ols=pyfixest.feols, poisson=pyfixest.fepois).get("{family}", glm)
for _ in sys.stdin:
    start = time.perf_counter()
    fit("{formula}", data, vcov=dict(CRV1="{cluster}")).se()
    print(time.perf_counter() - start, flush=True)
"""
PEERS = {
    "fixest": ("Rscript", "-e", FIXEST),
    "pyfixest": (PEER_PYTHON, "-c", PYFIXEST),
}


@contextmanager
def peer_timer(peer, formula, data, family, cluster="id"):
    """Yield a function that times one fit, from the formula to clustered errors.

    The peer waits between fits, so that they can alternate with ours and meet the same load.
    """
    program, flag, template = PEERS[peer]
    if shutil.which(program) is None:
        print(f"{peer} is not timed: {program} was not found.", file=sys.stderr)
        yield lambda: np.nan
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        data.to_numpy(float).T.tofile(path)
        script = template.format(
            path=path.as_posix(),
            size=data.size,
            rows=len(data),
            names=", ".join(map(repr, data)),
            whole=", ".join(map(repr, data.select_dtypes("integer"))),
            formula=formula,
            family=family,
            cluster=cluster,
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        with subprocess.Popen([program, flag, script], **pipes) as process:

            def seconds():
                with suppress(BrokenPipeError):
                    process.stdin.write(b"\n")
                return float(process.stdout.readline() or np.nan)

            yield seconds


def peer_time(peer, formula, data, family, cluster="id", repeats=3):
    """Return the best of several such times. With two or more, no compilation is counted."""
    with peer_timer(peer, formula, data, family, cluster) as seconds:
        return min(seconds() for _ in range(repeats))
