"""Identify a gas furnace from measured data: Box and Jenkins' series J, 296 samples at 9 s.

    python examples/gas_furnace.py path/to/gas-furnace.csv

The file has the columns InputGasRate and CO2. It is published under CC BY-SA 4.0 in the GitHub
repository datasets/datapackage-factory-openMV.
"""

import sys

import pandas as pd

import dynnet as dn


def main(path: str) -> None:
    # The textbook's structure: three numerator coefficients from lag 3 on, one pole, and noise
    # with two poles. Unknown() in their place leads to the same.
    furnace = dn.DynamicNetwork(
        G={},
        R={("InputGasRate", "CO2"): dn.Unknown(3, 1, 3)},
        H={("noise", "CO2"): dn.Unknown(1, 2, 0)},
        dt=9,
    )
    data = pd.read_csv(path)
    fit = furnace.identify(data)
    module = fit.R["InputGasRate", "CO2"].tf

    print(fit.report.likelihood, fit.validate(data), sep="\n\n")
    print(f"\nStatic gain {module.dcgain():.2f}, pole {module.poles().real.max():.2f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
