"""The main job on the paper's network: declare, check, simulate, identify, compare."""

import dynnet as dn


def show(title: str, report: object) -> None:
    print(f"\n=== {title} ===\n\n{report}")


def main() -> None:
    quiet = dn.catalog.six_node(excited=[])
    show("The network", quiet)
    show("Without excitation", quiet.check_informativity())

    plant = quiet.with_excitations("w5", "w6")
    show("With w5 and w6 excited", plant.check_informativity())
    show("Assumption 1", plant.check_assumptions())

    data = plant.simulate(10_000, excitation_variance=5, seed=0)
    # The estimator is told the graph and the orders of G, and nothing about the noise.
    fit = plant.structure(keep_noise=False).identify(data)
    show("The estimate", fit)
    show("On fresh data", fit.validate(plant.simulate(2000, excitation_variance=5, seed=1)))
    show("Identified against true", fit.compare(plant))


if __name__ == "__main__":
    main()
