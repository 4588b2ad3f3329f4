import numpy as np
import pytest
from numpy.testing import assert_array_equal

from optctl import (
    InputError,
    LinearSystem,
    OptctlWarning,
    ScalarGovernor,
    export_c,
    maximal_admissible_set,
)
from optctl.export import printed_c, within_flash
from tests.export.compiled import Compiled, needs_gcc
from tests.export.test_c_export import CONTROLLERS, GOVERNORS, PROCESS, governed_loop


@needs_gcc
def test_a_governor_without_memory_takes_the_same_step_with_a_struct(tmp_path):
    run = Compiled(GOVERNORS["cascade"](), tmp_path)
    assert run.code.state_bytes == 0 < run.code.stack_bytes == run.code.ram_bytes
    state, (v, w) = np.zeros(run.code.ram_bytes // 8), np.tile(PROCESS.u0, (2, 1))
    run("governor_reset", state)
    assert run("governor_step", PROCESS.x0, PROCESS.u0 + 5, v) == 0
    assert run("governor_advance", state, PROCESS.x0, PROCESS.u0 + 5, w) == 0
    assert_array_equal(v, w)
    assert (v != PROCESS.u0).any()


def test_a_large_stack_is_warned_of(tmp_path):
    turn = 0.9997 * np.array([[np.cos(0.01), np.sin(0.01)], [-np.sin(0.01), np.cos(0.01)]])
    admissible = maximal_admissible_set(LinearSystem(turn, [0, 0.01], dt=1), "abs(x1) <= 1")
    with pytest.warns(OptctlWarning, match="kB of stack.*governor_advance keeps the arrays off"):
        export_c(ScalarGovernor(admissible), tmp_path)
    assert export_c(ScalarGovernor(admissible.with_few_rows(30)), tmp_path).stack_bytes < 1000


def test_a_budget_of_flash_is_met_with_as_many_rows_as_fit():
    series = governed_loop(True)
    whole = printed_c(series, None, "float").module.flash_bytes
    assert within_flash(series, whole / 1000 + 0.001, None, "float").thing is series
    fitted = within_flash(series, whole / 1000 - 3, None, "float")
    assert whole - 3200 < fitted.module.flash_bytes <= whole - 3000
    assert fitted.thing.ports == series.ports
    fitted.thing.stages[1].admissible.verify()
    with pytest.raises(InputError, match="room for 0 rows.*Raise the budget, or export in float"):
        within_flash(series, 2, None, "double")
    with pytest.raises(InputError, match="Only the set of an explicit governor"):
        within_flash(CONTROLLERS["lqg"](), 1, None, "float")
