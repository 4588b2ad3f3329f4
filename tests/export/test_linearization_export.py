"""Exact linearization as C, in closed loop with the nonlinear plant."""

import numpy as np
import pytest

import optctl
from optctl.feedback import ExactLinearization, Moves
from optctl.plants import GasConditioning
from tests.export.compiled import Compiled, needs_gcc
from tests.export.test_qp_export import Sanitized

pytestmark = needs_gcc
START = {"T": 60, "p": 2, "phi": 50, "W": 30}
MOVES = Moves(START, [(0.5, 4, {"p": 0.5}), (20, 0.3, {"T": 5, "W": 5}), (60, 9, {"T": -5})])


class Beside(optctl.Controller):
    """Lets the C drive the plant, and notes how far Python's answers are from its own."""

    def __init__(self, controller, step):
        super().__init__(controller.ports, controller.dt)
        self.controller, self.other, self.errors, self.statuses = controller, step, [], set()
        self.default_references = controller.default_references
        self.steady_conditions = controller.steady_conditions

    def _reset(self, initial):
        self.controller.reset()

    def _step(self, reference, measurement, disturbance):
        measurement = measurement * {50: np.nan, 700: -1e3}.get(len(self.errors) % 1000, 1.0)
        output, status = self.other(reference, measurement)
        self.errors.append(np.abs(output - self.controller.step(reference, measurement)))
        self.statuses.add((status, self.controller.status))
        return output


@pytest.mark.parametrize("precision", ["double", "float"])
def test_it_matches_python_and_holds_where_python_would_raise(tmp_path, precision):
    plant = GasConditioning()
    pairs = {"W": "W_G_cmd", "T": "T_G_cmd", "phi": "W_S_cmd", "p": "A_cmd"}
    options = {"bandwidth": 2.0, "pairs": pairs, "clip_first": "T_G_cmd"}
    holding = ExactLinearization(plant, 0.01, hold_at_singularity=True, **options)
    raising, u = ExactLinearization(plant, 0.01, **options), holding._nominal_output

    def run(step):
        both = Beside(holding, step)
        result = optctl.simulate(plant, both, MOVES.profile(holding, 100))
        assert both.statuses == {(word, word) for word in ("ok", "held", "fallback")}
        assert [result[name][-1] for name in START] == pytest.approx([60, 2.5, 50, 35], rel=1e-3)
        return np.max(both.errors / np.abs(u))

    if precision == "double":
        with Sanitized(raising, tmp_path, holding._nominal_inputs, u) as code:
            assert run(code.step) < 1e-6
        return
    code, output = Compiled(raising, tmp_path, precision="float"), u.astype(np.float32)
    code("controller_reset", code.state, np.zeros(20), np.zeros(20), [], output)

    def step(r, y):
        status = code("controller_step", code.state, r, y, [], output)
        return output.astype(float), optctl.laws.STATUSES[status]

    assert run(step) < 0.05
