"""Identification from raw logs of seeded plants: its accuracy, its intervals, and its time.

`python benchmarks/identification.py 40` takes 40 plants in place of 200.
"""

from _timing import cpu_seconds

# isort: split
import sys
import warnings

import numpy as np
import scipy.signal

from optctl import OptctlWarning, identify


def raw_log(seed, rows=3000):
    """Return a log as a historian exports it, the true gain, and the true dead time in samples.

    The plant has one lag, two lags, or a damped oscillation. Its log has noise of 2 to 10 % of the
    response's spread, a drift of up to twice that spread (straight, a slow wave or a random walk),
    three gaps, 0.5 % of cells without a number, five spikes, a stuck stretch and repeated rows.
    """
    rng = np.random.default_rng(seed)
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    lag, delay = rng.uniform(5, 40), int(rng.integers(0, 50))
    denominator = [
        [lag, 1],
        np.polymul([lag, 1], [lag * rng.uniform(0.1, 0.8), 1]),
        [lag**2 / 4, lag * rng.uniform(0.3, 0.9), 1],
    ][seed % 3]
    holds = rng.integers(int(lag), int(6 * lag), rows)
    u = np.repeat(rng.uniform(-1, 1, rows), holds)[: rows + 500]
    top, bottom, _ = scipy.signal.cont2discrete(([gain], denominator), 1.0)
    y = scipy.signal.lfilter(top[0], bottom, u)[500 - delay :][:rows]  # it starts in motion
    u, spread, ramp = u[500:], y.std(), np.linspace(0, 1, rows)
    wave = np.sin(2 * np.pi * (rng.uniform(0.3, 1.5) * ramp + rng.random()))
    drift = [ramp, wave, rng.normal(size=rows).cumsum()][seed // 3 % 3]
    y += rng.uniform(0, 2) * spread * drift / np.ptp(drift)
    y += 80 + rng.uniform(0.02, 0.1) * spread * rng.normal(size=rows)
    y[rng.integers(0, rows, 5)] += rng.choice([-1, 1], 5) * rng.uniform(2, 20, 5) * spread
    stuck = rng.integers(100, rows - 100)
    y[stuck : stuck + rng.integers(20, 80)] = y[stuck]
    for column in (u, y):
        column[rng.random(rows) < 0.005] = np.nan
    copies = 1 + (rng.random(rows) < 0.002)
    for start in rng.integers(100, rows - 100, 3):
        copies[start : start + rng.integers(5, 80)] = 0
    time = np.arange(rows) + rng.uniform(0, 0.1, rows)
    columns = {"time": time, "u": 50 + u, "y": y}
    return {name: values.repeat(copies) for name, values in columns.items()}, gain, delay


def level_log(seed, rows=1500):
    """Return the log of an integrator whose load wanders, and the true gain.

    The load is a random walk or a slow wave, and spans 10 to 50 % of the range of the test's
    steps. Every other test is under a PI controller, and steps its reference.
    """
    rng = np.random.default_rng(seed)
    gain, delay = 10 ** rng.uniform(-2, -1), int(rng.integers(0, 10))
    wave = np.sin(2 * np.pi * (rng.uniform(0.5, 3) * np.arange(rows) / rows + rng.random()))
    load = [rng.normal(size=rows).cumsum(), wave][seed // 2 % 2]
    load = rng.uniform(0.2, 1) * (load - load[0]) / np.ptp(load)
    u = np.repeat(rng.uniform(-1, 1, rows), rng.integers(30, 120, rows))[:rows]
    y, level, integral, reset = 0.2 * gain * rng.normal(size=rows), 0.0, 0.0, 16 * (delay + 4)
    for k in range(rows):
        y[k] += level
        if seed % 2:
            proportional = u[k] - 4 * y[k] / (gain * reset)
            integral += proportional / reset
            u[k] = proportional + integral
        level += gain * (u[k - delay] * (k >= delay) - load[k])
    return {"time": np.arange(float(rows)), "u": 50 + u, "y": 2 + y}, gain


def curved_log(seed, rows=2000):
    """Return the log of two lags behind a curved valve, and the gain at the middle of the test.

    The slow lag is 3 to 10 times the fast one. Two plants in three have them side by side, so that
    a fast response has a slow tail, and the third has them in series. The valve's gain at the ends
    of the test is 10 to 30 % off that in the middle.
    """
    rng = np.random.default_rng(seed)
    gain, fast, delay = 10 ** rng.uniform(-1, 1), rng.uniform(3, 10), int(rng.integers(0, 10))
    slow, tail = fast * rng.uniform(3, 10), rng.uniform(0.3, 0.7)
    lead = (tail * fast + (1 - tail) * slow) * bool(seed % 3)
    u = np.repeat(rng.uniform(-1, 1, rows), rng.integers(int(slow), int(3 * slow), rows))[:rows]
    flow = u + rng.choice([-1, 1]) * rng.uniform(0.05, 0.15) * u**2
    lags = np.trim_zeros([gain * lead, gain], "f"), np.polymul([fast, 1], [slow, 1])
    top, bottom, _ = scipy.signal.cont2discrete(lags, 1.0)
    y = scipy.signal.lfilter(top[0], bottom, np.pad(flow, (delay, 0))[:rows])
    y += rng.uniform(0.01, 0.05) * y.std() * rng.normal(size=rows)
    return {"time": np.arange(float(rows)), "u": 50 + u, "y": 80 + y}, gain


def level_campaign(seeds):
    """Return the shares of integrators that are found, and of those missed without a warning."""
    verdicts = []
    for seed in seeds:
        log, gain = level_log(seed)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", OptctlWarning)
            found = identify(log, "u", "y")
        is_close = abs(found.channels["y"]["u"].gain / gain - 1) <= 0.05
        is_found = found.form == "integrating" and is_close
        verdicts.append((is_found, not (is_found or doubts)))
    return np.mean(verdicts, axis=0)


def curved_campaign(seeds):
    """Return the share of gains within 10 %, which is the least that the valves' own gains vary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptctlWarning)
        pairs = [(identify(log, "u", "y"), gain) for log, gain in map(curved_log, seeds)]
    return np.mean([abs(found.channels["y"]["u"].gain / gain - 1) <= 0.1 for found, gain in pairs])


def campaign(seeds):
    """Return the shares of gains within 5 %, of right dead times, and of intervals that cover."""
    verdicts = []
    for seed in seeds:
        log, gain, delay = raw_log(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptctlWarning)
            found = identify(log, "u", "y")
        low, high = found.channels["y"]["u"].gain_interval
        is_close = abs(found.channels["y"]["u"].gain / gain - 1) <= 0.05
        is_timely = abs(found.delay["u"] - delay) <= max(2, 0.1 * delay)
        verdicts.append((is_close, is_timely, low <= gain <= high))
    return np.mean(verdicts, axis=0)


if __name__ == "__main__":
    plants = int(sys.argv[1]) if sys.argv[1:] else 200
    gains, delays, covered = 100 * campaign(range(plants))
    print(f"| of {plants} plants | share |\n|---|---|")
    print(f"| gain within 5 % | {gains:.1f} % |")
    print(f"| dead time within two samples or 10 % | {delays:.1f} % |")
    print(f"| the gain's 95 % interval covers the truth | {covered:.1f} % |")
    found, silent = 100 * level_campaign(range(plants // 4))
    print(f"\n| of {plants // 4} integrators under a wandering load | share |\n|---|---|")
    print(f"| found as such, with the gain within 5 % | {found:.1f} % |")
    print(f"| missed without a warning | {silent:.1f} % |")
    print(f"\n| of {plants // 8} plants with a curved valve | share |\n|---|---|")
    print(f"| gain within 10 % | {100 * curved_campaign(range(plants // 8)):.1f} % |")
    print("\n| rows | CPU time |\n|---|---|")
    for rows in (3000, 100_000):
        log = raw_log(4, rows)[0]
        seconds, _ = cpu_seconds(lambda log=log: identify(log, "u", "y"), repeats=1)
        print(f"| {rows:,} | {seconds:.2g} s |")
