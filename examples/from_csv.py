"""Read a logger's file, identify and validate a model, and save it with its figures.

    python examples/from_csv.py folder/for/the/results

tanks.csv is simulated, and written as a logger would: with a title, a row of units, decimal commas,
a skipped sample, some bad ones and an outlier.
"""

import sys
from pathlib import Path

import dynnet as dn


def main(folder: Path) -> None:
    data = dn.read_data(
        Path(__file__).with_name("tanks.csv"), columns={"LI 1": "upper", "LI 2": "lower"}
    )
    first, second = data.split(0.7)

    tanks = dn.DynamicNetwork(
        G={("upper", "lower"): dn.Unknown()}, R={("pump", "upper"): dn.Unknown()}
    )
    fit = tanks.identify(first)
    validation = fit.validate(second)
    print(data, fit, validation, sep="\n\n")

    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / "tanks.json")
    fit.plot().figure.savefig(folder / "graph.png")
    panels = {
        "data": data.plot(),
        "bode": fit.frequency_response(("upper", "lower")).plot(),
        "simulation": validation.plot(),
        "residuals": validation.plot("residuals"),
    }
    for name, axes in panels.items():
        axes.flat[0].figure.savefig(folder / f"{name}.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
