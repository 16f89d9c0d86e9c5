"""Time R's fixest on a pandas frame, if Rscript is on the path and has that package."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

CALLS = {
    "logit": "feglm(f, data, binomial('logit'), cluster = ~id)",
    "probit": "feglm(f, data, binomial('probit'), cluster = ~id)",
    "poisson": "fepois(f, data, cluster = ~id)",
    "ols": "feols(f, data, cluster = ~id)",
}
SCRIPT = """
library(fixest); setFixest_nthreads(2); setFixest_notes(FALSE)
data <- as.data.frame(matrix(readBin("{path}", "double", {size}), {rows}))
names(data) <- c({names})
for (name in c({whole})) data[[name]] <- as.integer(data[[name]])
f <- {formula}
run <- function() {{ start <- Sys.time(); se({call}); as.numeric(Sys.time() - start, "secs") }}
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {{ cat(run(), fill = TRUE); flush(stdout()) }}
"""


@contextmanager
def fixest_timer(formula, data, family):
    """Yield a function that times one fit, to errors clustered by ``id``; NaN without fixest.

    R waits between fits, so that they can alternate with ours and meet the same load.
    """
    if shutil.which("Rscript") is None:
        yield lambda: np.nan
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        data.to_numpy(float).T.tofile(path)
        script = SCRIPT.format(
            path=path.as_posix(),
            size=data.size,
            rows=len(data),
            names=", ".join(map(repr, data)),
            whole=", ".join(map(repr, data.select_dtypes("integer"))),
            formula=formula,
            call=CALLS[family],
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(["Rscript", "-e", script], bufsize=0, **pipes) as process:

            def seconds():
                with suppress(BrokenPipeError):
                    process.stdin.write(b"\n")
                return float(process.stdout.readline() or np.nan)

            yield seconds


def fixest_time(formula, data, family, repeats=3):
    """Return the best of several such times."""
    with fixest_timer(formula, data, family) as seconds:
        return min(seconds() for _ in range(repeats))
