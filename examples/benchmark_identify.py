"""The time of `identify` on the six-node network, beside Algorithm 1's in the same run.

python -m examples.benchmark_identify [--quick]
"""

import sys
from functools import partial

import numpy as np

import dynnet as dn
from examples.benchmark_multistep import seconds
from tests import plants


def main(quick: bool) -> None:
    samples, runs = (1000, 1) if quick else (3873, 10)
    print(f"Six-node network, N = {samples}, H not given: mean and longest of {runs} data sets")
    for excited in (None, ["w5", "w6"]):
        plant = dn.catalog.six_node(excited)
        records = [
            plant.simulate(samples, excitation_variance=5, burn_in=200, seed=seed)
            for seed in range(runs)
        ]
        for orders in (True, False):
            graph = plants.graph_of(plant, orders)
            first, whole = (
                [seconds(partial(method, data), 1) for data in records]
                for method in (graph.identify_multistep, graph.identify)
            )
            print(
                f"  {'w5 and w6' if excited else 'all nodes'} excited, orders of G "
                f"{'given' if orders else 'open ':5} {np.mean(whole):5.2f} s {max(whole):5.2f} s   "
                f"{np.mean(whole) / np.mean(first):4.1f} times Algorithm 1"
            )


if __name__ == "__main__":
    main("--quick" in sys.argv)
