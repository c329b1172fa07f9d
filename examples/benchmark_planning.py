"""Time of the checks and of allocation on sparse random networks, and its growth with size.

python -m examples.benchmark_planning [--quick]
"""

import sys
import time
from collections.abc import Callable

import dynnet as dn


def timed(job: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def measure(nodes: int, noise_share: float, max_parents: int) -> dict[str, tuple[float, str]]:
    net = dn.catalog.random_network(
        nodes, int(noise_share * nodes), excited=[], max_parents=max_parents, seed=0
    )
    rows = {}
    for label, one in [("none", net), ("all", net.with_excitations(*net.nodes))]:
        rows[f"check_informativity, {label} excited"] = timed(one.check_informativity)[0], ""
    for require in ("informativity", "proposition4"):
        took, result = timed(lambda require=require: net.allocate_excitation(require=require))
        report = result.report
        proof = "proven cheapest" if report.optimal else f"lower bound {report.lower_bound:g}"
        rows[f"allocate_excitation, {require}"] = took, f"{len(report.nodes)} nodes, {proof}"
    return rows


def main(quick: bool) -> None:
    small, large = (10, 30) if quick else (100, 1000)
    for noise_share, max_parents in [(0.8, 2), (0.2, 3), (0.0, 3)]:
        print(f"\n{large} nodes, noise rank {noise_share:.0%}, up to {max_parents} modules a node")
        base = measure(small, noise_share, max_parents)
        for label, (took, note) in measure(large, noise_share, max_parents).items():
            growth = took / base[label][0]
            print(f"  {label:37} {took:6.2f} s {growth:5.0f} times {small} nodes'  {note}")


if __name__ == "__main__":
    main("--quick" in sys.argv)
