"""Time R's fixest on a pandas frame, if Rscript is on the path and has that package."""

import shutil
import subprocess
import tempfile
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
cat(min(replicate({repeats}, run())))
"""


def fixest_time(formula, data, family, repeats=3):
    """Return the best time from a formula to errors clustered by ``id``, or NaN without fixest."""
    if shutil.which("Rscript") is None:
        return np.nan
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
            repeats=repeats,
        )
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return float(done.stdout) if done.returncode == 0 else np.nan
