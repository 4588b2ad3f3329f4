"""One whole `ScalarGovernor.step` on the air path's set, against NumPy, linprog and exported C."""

import time

from _timing import Row, print_rows

# isort: split
import numpy as np
import scipy.optimize
from _exported_c import time_exported
from admissible_sets import air_path, chain

from optctl import ScalarGovernor, maximal_admissible_set, simulate


def seconds_a_step(step, references, states, replays):
    """Return the least CPU time of a few replays, for one step, and the outputs."""
    best = np.inf
    for _ in range(replays):
        v, outputs = np.zeros(references.shape[1]), []
        pairs = list(zip(references, states, strict=True))
        start = time.process_time()
        for r, x in pairs:
            v = step(r, x, v)
            outputs.append(v)
        best = min(best, time.process_time() - start)
    return best / len(references), np.array(outputs)


def measure(name, loop, lower, upper, size):
    limits = [f"{a} <= {y} <= {b}" for a, y, b in zip(lower, loop.outputs, upper, strict=True)]
    admissible = maximal_admissible_set(loop, limits)
    Hx, Hv, h = admissible.Hx, admissible.Hv, admissible.h
    governor = ScalarGovernor(admissible)
    wanted = np.repeat(np.random.default_rng(0).uniform(-1, 1, (20, len(size))) * size, 100, axis=0)
    run = simulate(loop, governor, wanted, sensors="state")
    states = np.column_stack([run[state] for state in loop.states])

    def with_numpy(r, x, v):
        load, slack = Hv @ (r - v), np.maximum(h - Hx @ x - Hv @ v, 0)
        blocked = load > slack + 1e-12
        return v + (slack[blocked] / load[blocked]).min(initial=1.0) * (r - v)

    def with_linprog(r, x, v):
        load, slack = Hv @ (r - v), np.maximum(h - Hx @ x - Hv @ v, 0)
        return v + scipy.optimize.linprog([-1], load[:, None], slack, bounds=(0, 1)).x * (r - v)

    ours, step = np.inf, governor.step
    for _ in range(9):
        governor.reset()
        pairs = list(zip(wanted, states, strict=True))
        start = time.process_time()
        outputs = [step(r, x) for r, x in pairs]
        ours = min(ours, (time.process_time() - start) / len(pairs))
    peers = {
        "NumPy": seconds_a_step(with_numpy, wanted, states, 5),
        "linprog": seconds_a_step(with_linprog, wanted[:400], states[:400], 1),
        "exported C": time_exported(governor, wanted, states, np.zeros(len(size))),
    }
    for peer, (seconds, theirs) in peers.items():
        np.testing.assert_allclose(theirs / size, outputs[: len(theirs)] / size, atol=1e-5)
        yield Row(f"scalar governor, {name} ({len(h)} rows)", ours, peer, seconds)


def rows():
    yield from measure("air path", *air_path(), np.array([40.0, 0.5, 110.0]))
    yield from measure("chain of 12", *chain(12), np.array([1.5]))


if __name__ == "__main__":
    print_rows(rows())
