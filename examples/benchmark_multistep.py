"""Time and memory of Algorithm 1 against its plain transcription, as ratios from one run.

python -m examples.benchmark_multistep [--quick]
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import dynnet as dn
from tests import transcription


def seconds(job: Callable[[], object], repeats: int) -> float:
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(quick: bool) -> None:
    samples, order = (2000, 20) if quick else (50_000, 40)
    plant = dn.catalog.six_node()
    data = plant.simulate(samples, excitation_variance=5, seed=0)
    plain = partial(transcription.identify, plant, data, order)
    reference = seconds(plain, 1 if quick else 2)
    print(f"Six-node network, N = {samples}, n = {order}")
    print(f"  transcription, H given   {reference:7.3f} s")
    for label, keep_noise in [("H given", True), ("H not given", False)]:
        took = seconds(partial(plant.structure(keep_noise).identify_multistep, data, order), 5)
        print(f"  dynnet, {label:16} {took:7.3f} s   {reference / took:5.1f} times as fast")

    print("Peak memory allocated")
    print(f"  transcription, n = {order:<5} {peak_megabytes(plain):7.1f} MB")
    for lags in (order // 2, order, 2 * order):
        peak = peak_megabytes(partial(plant.identify_multistep, data, lags))
        print(f"  dynnet, n = {lags:<12} {peak:7.1f} MB")


if __name__ == "__main__":
    main("--quick" in sys.argv)
