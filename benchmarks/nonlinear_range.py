"""The nonlinear examples on their nominal plants, under their own profile and 100 random ones.

    python benchmarks/nonlinear_range.py [RUNS]

A limit's slack is given as a share of the range that it covers in that run.
"""

import sys
from pathlib import Path

import numpy as np

from optctl import Profile, read_design, simulate
from optctl.studies import compare

FOLDER = Path(__file__).parents[1] / "examples" / "nonlinear"


def random_steps(design, duration, seed):
    """Return steps over the demands, a fifth of them to an end, held for very different times."""
    random = np.random.default_rng(seed)
    times = np.cumsum([0, *duration * np.exp(random.uniform(np.log(1 / 300), np.log(1 / 4), 60))])
    times = times[times < duration]
    shares = np.clip(random.uniform(-0.125, 1.125, (len(design.demands.ranges), len(times))), 0, 1)
    ranges = zip(design.demands.ranges.items(), shares, strict=True)
    levels = {name: low + share * (high - low) for (name, (low, high)), share in ranges}
    return Profile.steps(times, levels, duration=duration)


def main(runs):
    print(f"{'plant':12}{'horizon':>8}{'error [%]':>11}{'least slack [%]':>17}{'simulations':>13}")
    for path in sorted(FOLDER.glob("*.toml")):
        design = read_design(path)
        controller, own = design.build(), next(iter(design.profiles.values()))
        governor = controller.stages[1]
        error = compare(path, kinds=design.kinds[:1]).metrics()[design.kinds[0]]
        options = {"initial": design.model.x0, "sensors": design.sensors}
        options["delay"] = np.mean(design.uncertainty.delay or 0)
        least, simulations = np.inf, []
        for profile in [own, *(random_steps(design, own.duration, seed) for seed in range(runs))]:
            run = simulate(design.plant, controller, profile, **options)
            assert not run.stopped, run.stopped
            slacks = [limit.slack(run.traces, run.dt) for limit in design.limits]
            least = min(least, *(slack.min() / (np.ptp(slack) or 1.0) for slack in slacks))
            simulations.append(governor.rows.simulations / len(run.time))
        print(
            f"{path.stem:12}{governor.prediction.horizon:8}{error['tracking_error_percent']:11.2f}"
            f"{100 * least:17.4f}{np.mean(simulations):13.2f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
