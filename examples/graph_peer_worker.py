"""One causal-discovery method on one record, in the environment that `benchmark_graph` made.

    python graph_peer_worker.py METHOD JOB.npz

The job has `signals` as (time, signal), nodes first, and the node that each excitation `entered`.
It prints the CPU seconds, and a p-value for each (source, target) pair of nodes.
"""

import importlib
import json
import sys
import time

import numpy as np

LAGS = 5


def granger(signals: np.ndarray, entered: list[int]) -> np.ndarray:
    """F tests in a VAR whose order is chosen by AIC, with the excitations as exogenous inputs."""
    count = signals.shape[1] - len(entered)
    inputs = [np.roll(signals[:, count:], lag, axis=0) for lag in range(LAGS + 1)]
    var = importlib.import_module("statsmodels.tsa.api").VAR(
        signals[LAGS:, :count], np.hstack(inputs)[LAGS:] if entered else None
    )
    fit = var.fit(max(var.select_order(LAGS).aic, 1))
    return np.array(
        [
            [fit.test_causality(t, s).pvalue if s != t else 1 for t in range(count)]
            for s in range(count)
        ]
    )


def pcmci(signals: np.ndarray, entered: list[int], within_sample: bool) -> np.ndarray:
    """Partial correlations, told where each excitation enters. A pair has its least p-value."""
    count = signals.shape[1] - len(entered)
    # One sample earlier, an excitation's direct term becomes an ordinary lagged link.
    signals = np.hstack([signals[:-1, :count], signals[1:, count:]])
    links: dict = {index: {} for index in range(signals.shape[1])}
    for target in range(count):
        own = [count + place for place, node in enumerate(entered) if node == target]
        sources = [*range(count), *own]
        links[target] = {(s, -lag): "-?>" for s in sources for lag in range(1, LAGS + 1)}
        links[target] |= {(s, 0): "o?o" for s in range(count) if s != target and within_sample}
    search = importlib.import_module("tigramite.pcmci").PCMCI(
        importlib.import_module("tigramite.data_processing").DataFrame(signals),
        importlib.import_module("tigramite.independence_tests.parcorr").ParCorr(),
    )
    if not within_sample:
        found = search.run_pcmci(link_assumptions=links, tau_min=1, tau_max=LAGS)
        return found["p_matrix"][:count, :count, 1:].min(axis=2)
    found = search.run_pcmciplus(link_assumptions=links, tau_max=LAGS)
    return np.where(found["graph"] == "-->", found["p_matrix"], 1)[:count, :count].min(axis=2)


def main(method: str, path: str) -> None:
    job = np.load(path)
    signals, entered = job["signals"], job["entered"].tolist()
    importlib.import_module("statsmodels.tsa.api" if method == "Granger" else "tigramite.pcmci")
    start = time.process_time()
    if method == "Granger":
        p_values = granger(signals, entered)
    else:
        p_values = pcmci(signals, entered, within_sample=method == "PCMCI+")
    np.fill_diagonal(p_values, 1)
    print(json.dumps({"seconds": time.process_time() - start, "p_values": p_values.tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
