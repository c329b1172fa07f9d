"""Identify a TCLab board, two heaters and two sensors, from 5,100 samples at 1 s.

    python examples/tclab.py path/to/open_loop.csv

The file has the columns Q1, Q2, T1 and T2. The data are Kuntz and Rawlings' (arXiv:2406.03760),
published under the MIT licence as data/tclab_prbs.pickle in the GitHub repository
rawlings-group/mlid_2024.
"""

import sys

import pandas as pd

import dynnet as dn


def main(path: str) -> None:
    board = dn.DynamicNetwork(
        G={("T1", "T2"): dn.Unknown(), ("T2", "T1"): dn.Unknown()},
        R={("Q1", "T1"): dn.Unknown(), ("Q2", "T2"): dn.Unknown()},
        dt=1,
    )
    data = pd.read_csv(path)
    fit = board.identify(data)

    print(fit, fit.validate(data), sep="\n\n", end="\n\n")
    for (source, target), edge in {**fit.G, **fit.R}.items():
        print(f"Static gain from {source} to {target}: {edge.tf.dcgain():.2f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
