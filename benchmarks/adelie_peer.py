"""Run by `regressions.py` in an environment with adelie, which needs NumPy 1.

It reads a case from a folder. Then for each tolerance on its input it fits, writes the answer to
that folder, and prints the seconds.
"""

import pathlib
import sys
import time

import adelie
import numpy as np
import scipy.sparse

folder = pathlib.Path(sys.argv[1])
case = dict(np.load(folder / "case.npz"))
X = np.asfortranarray(case["X"]) if "X" in case else scipy.sparse.load_npz(folder / "X.npz")
starts = np.arange(0, X.shape[1], case["width"])
for line in sys.stdin:
    start = time.perf_counter()
    state = adelie.grpnet(
        adelie.matrix.sparse(X.tocsc()) if scipy.sparse.issparse(X) else X,
        (adelie.glm.binomial if case["kind"] == "logistic" else adelie.glm.gaussian)(case["y"]),
        groups=starts,
        penalty=np.ones(len(starts)),
        lmda_path=case["alphas"],
        intercept=bool(case["intercept"]),
        tol=float(line),
        irls_tol=float(line),
        early_exit=False,
        progress_bar=False,
    )
    seconds = time.perf_counter() - start
    np.savez(folder / "answer.npz", coefs=state.betas.toarray(), intercepts=state.intercepts)
    print(seconds, flush=True)
