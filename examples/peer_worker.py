"""Box-Jenkins fits by another package, run by `benchmark_peers` in that package's environment.

python peer_worker.py PACKAGE JOBS ANSWERS

Both files hold one JSON object to a line. A job is one node. Each of its modules has the orders
(num, den, delay) of `dynnet.Unknown`, and comes back as (num, den) in powers of q⁻¹.
"""

import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np


def fit_pysid(pysid, target, inputs, orders, noise):
    num, den, delay = orders.T[:, None]
    # Its nb is a degree, one less than the number of coefficients.
    model = pysid.bj(num - 1, *noise, den, delay, inputs.T, target[:, None])
    return list(zip(model.B[0], model.F[0], strict=True))


def fit_pysib(pysib, target, inputs, orders, noise):
    ((num, den, delay),) = orders.tolist()
    _, model = pysib.bj(inputs[0], target, num, *noise, den, delay)
    return [(model["B"], model["F"])]


def fit_sippy(sippy, target, inputs, orders, noise):
    ((num, den, delay),) = orders.tolist()
    # It counts the delay beyond one sample, and leaves that sample out of the numerator.
    model = sippy.system_identification(
        target, inputs, "BJ", BJ_orders=[num, *noise, den, delay - 1]
    )
    numerator, denominator = np.ravel(model.NUMERATOR), np.ravel(model.DENOMINATOR)
    return [(np.append(0.0, numerator)[: delay + num], denominator[: den + 1])]


FITS = {"pysid": fit_pysid, "pysib": fit_pysib, "sippy_unipi": fit_sippy}


def main(name: str, jobs: str, answers: str) -> None:
    package = importlib.import_module(name)
    if name == "sippy_unipi":
        importlib.import_module("sippy_unipi.io_optMIMO")  # It would load during the first fit.
    with Path(jobs).open() as lines, Path(answers).open("w", buffering=1) as output:
        for job in map(json.loads, lines):
            arrays = [np.array(job[key]) for key in ("target", "inputs", "orders")]
            start = time.process_time()
            try:
                modules = FITS[name](package, *arrays, job["noise"])
                answer = {"modules": [[list(map(float, part)) for part in one] for one in modules]}
            except (Exception, SystemExit) as error:
                answer = {"failure": f"{type(error).__name__}: {error}"}
            print(json.dumps({**answer, "seconds": time.process_time() - start}), file=output)


if __name__ == "__main__":
    main(*sys.argv[1:])
