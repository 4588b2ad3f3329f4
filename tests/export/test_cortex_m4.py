"""Exports in float on QEMU's Cortex-M4, on the inputs that they met in closed loop here."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from optctl import export_c
from optctl._core.limits import as_limits
from optctl.export import CompiledController, missing_for_cortex_m4
from optctl.studies import find_target
from tests.export.compiled import needs_gcc
from tests.export.test_c_export import governed_loop
from tests.export.test_selftest import selftest

MISSING = missing_for_cortex_m4()
pytestmark = [needs_gcc, pytest.mark.skipif(bool(MISSING), reason=f"needs {MISSING}")]
EXAMPLES = Path(__file__).parents[2] / "examples"
# The target, the kind, the profile and its seconds.
LOOPS = {
    "air path": ("fuel-cell", "cascade", "steps", 12),
    "mpc": (EXAMPLES / "aircraft.toml", "mpc", "climb", 10),
    "reactor": (EXAMPLES / "nonlinear" / "reactor.toml", None, None, None),
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_microcontroller_matches_the_desktop(tmp_path, name):
    source, kind, profile, seconds = LOOPS[name]
    target = find_target(source)
    profile = target.profile(profile)
    controller = target.controller(kind or target.verified, as_limits(target.limits), {})
    profile = profile.first(seconds or 150 * controller.dt)
    compiled = CompiledController(controller)
    python, desktop = (
        target.run(one, profile, {}, {"limits": target.limits, "preview": False})
        for one in (controller, compiled)
    )
    emulated, travel = compiled.on_cortex_m4(), np.ptp(compiled.outputs, axis=0)
    assert travel.min() > 0
    errors = np.abs(emulated.outputs - compiled.outputs).max(axis=0) / travel
    in_python = [np.abs(python[u] - desktop[u]).mean() for u in controller.ports.outputs] / travel
    assert errors.max() < 1e-4
    assert in_python.max() < 1e-3
    assert not emulated.statuses.any()
    for limit, kept in desktop.margins().items():
        assert kept.worst_margin > min(python.margins()[limit].worst_margin, 0) - 1e-5
    assert selftest(export_c(controller, tmp_path, precision="float")).returncode == 0
    if name == "air path":
        assert emulated.flash <= 64_000
        assert emulated.ram <= 16_000


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_stated_flash_and_stack_cover_the_measured_ones(precision):
    compiled = CompiledController(governed_loop(True), precision)
    for k in range(40):
        compiled.step([100 + k % 7, 7 - k % 3], [100, 7 + 0.1 * (k % 5)])
    emulated, module = compiled.on_cortex_m4(), compiled.printed.module
    assert_array_equal(emulated.outputs, compiled.outputs)
    library = 2500 if precision == "double" else 0  # the arithmetic that the processor lacks
    assert 0.6 * module.flash_bytes < emulated.flash - library < module.flash_bytes
    assert 0 < emulated.stack < module.frame_bytes
    assert 0 < emulated.ram - emulated.stack - module.struct_bytes < 100
    assert module.cost[0] < emulated.instructions.max() < 200 * module.cost[0]
