"""Plan an experiment on a heat-exchanger train: from failing, through the reason, to passing."""

import control

import dynnet as dn


def show(title: str, report: object) -> None:
    print(f"\n=== {title} ===\n\n{report}")


def lag(gain: float, pole: float) -> control.TransferFunction:
    return dn.lag_tf([0, gain * (1 - pole)], [1, -pole])


def main() -> None:
    # The feed splits over two exchangers that meet in a mixer; some product is recycled.
    # The values are rough guesses: only the accuracy forecast uses them.
    plant = dn.DynamicNetwork(
        G={
            ("feed", "left"): lag(0.8, 0.6),
            ("feed", "right"): lag(0.7, 0.8),
            ("left", "mixer"): lag(0.5, 0.5),
            ("right", "mixer"): lag(0.5, 0.7),
            ("mixer", "feed"): lag(0.3, 0.6),
        },
        R={("heater", "feed"): 1},
        H={("supply", "feed"): 1, ("ambient", "mixer"): dn.lag_tf([1], [1, -0.5])},
        noise_covariance=[0.1, 0.05],
        dt=10,
    )
    show("With the feed heater alone", plant.check_identifiability())
    show("The paper's conditions", plant.check_informativity())

    cheapest = plant.allocate_excitation(costs={"right": 3}, require="identifiability")
    show("The cheapest way to identify every module", cheapest.report)
    planned = plant.allocate_excitation(costs={"right": 3})
    show("... and to meet the paper's conditions", planned.report)
    show("The check again", planned.check_informativity())

    r = dn.signals.prbs(planned.excitations, 1000, amplitude=1, hold=2, dt=10, seed=0)
    forecast = planned.predict_accuracy(r.samples, r, estimator="multistep")
    show("What 1000 samples of PRBS would give", forecast)
    needed = forecast.samples_needed(relative_h2_error=0.05)
    print(f"\nFor 5 % on every module: {needed} samples, or {needed * 10 / 3600:.1f} hours.")
    ranking = planned.rank_excitations(1000, r, estimator="multistep")
    show("Would one more excitation help?", ranking)

    r = dn.signals.prbs(planned.excitations, needed, amplitude=1, hold=2, dt=10, seed=1)
    fit = planned.structure().identify_multistep(planned.simulate(r=r, seed=1))
    show("A rehearsal of that experiment", fit.compare(planned))


if __name__ == "__main__":
    main()
