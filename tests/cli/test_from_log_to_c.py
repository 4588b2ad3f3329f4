import ctypes
import json
import subprocess
from pathlib import Path

import numpy as np

from tests.cli.test_identify_command import export
from tests.export.compiled import needs_gcc


@needs_gcc
def test_a_raw_log_becomes_c_that_keeps_the_limit_on_the_plant_that_made_it(optctl):
    limit = "--limit", "`TIC-101.PV` <= 190"
    optctl("identify", export(), "--input", 2, "--output", 3, "--write-design", "oven.toml", *limit)
    options = "--calibrate --runs 30 --jobs 1 --out verified --json".split()
    assert json.loads(optctl("verify", "oven.toml", *options).out)["holds"]
    optctl("design", "verified/design.toml", "--c", "c")
    sources = Path("c").glob("*.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "oven.so", *sources, "-lm"], check=True)
    code = ctypes.CDLL(str(Path("oven.so").resolve()))

    # The oven of the log, with its noise, at its drift of 5 K half way through.
    state, r, y, u = np.zeros(100_000), np.zeros(1), np.array([185.0]), np.array([40.0])
    at_state, at_r, at_y, at_u = (ctypes.c_void_p(a.ctypes.data) for a in (state, r, y, u))
    code.loop_reset(at_state, at_y, None, at_u)
    rng, decay = np.random.default_rng(1), np.exp(-5 / 120)
    heater, heat = [40.0] * 6, [185.0]
    for demand in np.repeat([49, 30, 49, 35, 49], [300, 100, 40, 15, 300]):
        r[0], y[0] = demand, heat[-1] + rng.normal(0, 0.1)
        code.loop_step(at_state, at_r, at_y, None, at_u)
        heater.append(u[0])
        heat.append(decay * heat[-1] + (1 - decay) * (185 + 1.5 * (heater[-7] - 40)))
    assert 188.5 < heat[-1] <= max(heat) <= 190
