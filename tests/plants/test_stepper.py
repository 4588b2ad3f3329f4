"""A plant's step as machine code: against CasADi's interpreter, and shared between parameters."""

import copy
import os
import pickle

import numpy as np
import pytest

from optctl import Equations, NonlinearPlant, simulate
from optctl.laws import _machine_code, compiled
from optctl.plants import FuelCell, FuelProcessor, GasConditioning, Hybrid, NonlinearStepper

pytestmark = pytest.mark.skipif(os.name != "posix", reason="plants are interpreted here")


@pytest.mark.parametrize("kind", [FuelCell, Hybrid, FuelProcessor, GasConditioning])
def test_compiling_changes_no_trace(kind, monkeypatch):
    def run(plant):
        name = plant.controls[0]
        wave = plant.nominal[name] * (1 + 0.01 * np.sin(np.arange(3000) / 20))
        return simulate(plant, None, {name: wave}, dt=0.002)

    result = run(kind())
    monkeypatch.setattr(_machine_code, "_can_compile", lambda: False)  # as on Windows
    expected = run(kind())
    assert len(result.time) == 3000
    for name, trace in expected.traces.items():
        np.testing.assert_array_equal(result[name], trace)


def tank(s, p):
    return Equations({"level": s.inflow - p.k}, valid={"dry": s.level})


def test_compiled_code_serves_only_its_own_plant_and_still_sees_the_valid_region():
    plant = NonlinearPlant(
        tank, states=["level"], inputs=["inflow"], parameters={"k": 1.0}, ranges={"inflow": (0, 1)}
    )

    def dry_at(plant, dt=0.001):
        return simulate(
            plant, None, {"inflow": 0.0}, duration=20, dt=dt, initial=[5.0]
        ).stopped.time

    assert dry_at(plant) == pytest.approx(5, abs=1e-6)
    assert dry_at(plant, dt=0.002) == pytest.approx(5, abs=1e-6)
    assert dry_at(plant.with_parameters(k=2.0)) == pytest.approx(2.5, abs=1e-6)
    plant.ranges["inflow"] = (0.5, 1)
    assert dry_at(plant) == pytest.approx(10, abs=1e-6)


def test_other_parameters_compile_nothing():
    rest = (plant := FuelCell()).trim()
    other = plant.with_parameters(J=1.07 * plant.parameters.J, V_sm=0.93 * plant.parameters.V_sm)
    first, second = (NonlinearStepper(p, 0.02, rest.x, rest.u, 1e-4).method for p in (plant, other))
    assert first.whole.code is second.whole.code is not None
    assert (first.whole.constants != second.whole.constants).any()


def test_a_compiled_stepper_can_be_copied():
    rest = (plant := FuelCell()).trim()
    stepper = NonlinearStepper(plant, 0.002, rest.x * 1.001, rest.u, 1e-4)
    twins = [copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))]
    for one in (stepper, *twins):
        compiled(one, "advance")()
    assert (stepper.now != stepper.row).any()
    np.testing.assert_array_equal([twin.now for twin in twins], [stepper.now] * 2)
