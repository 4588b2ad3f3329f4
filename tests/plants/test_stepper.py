"""A plant's step as machine code: against CasADi's interpreter, and shared between parameters."""

import copy
import dataclasses
import math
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


def test_other_parameters_build_and_compile_nothing(monkeypatch):
    rest = (plant := FuelCell()).trim()
    one = plant.with_parameters(J=5.3e-5, V_sm=0.019)
    monkeypatch.setattr(FuelCell, "_build", None)
    other = plant.with_parameters(V_sm=0.021, J=4.8e-5)
    assert other.trim()["oer"] == pytest.approx(rest["oer"])
    first, second = (NonlinearStepper(p, 0.02, rest.x, rest.u, 1e-4).method for p in (one, other))
    assert first.whole.code is second.whole.code is not None
    assert (first.whole.constants != second.whole.constants).any()


@pytest.mark.parametrize("kind", [FuelCell, Hybrid, FuelProcessor, GasConditioning])
def test_a_copy_with_other_parameters_runs_as_a_plant_that_was_built_with_them(kind):
    plant = kind()
    numbers = {k: v for k, v in plant.parameter_values.items() if isinstance(v, float)}
    plant.with_parameters(**numbers)
    changed = plant.with_parameters(**{name: 1.001 * value for name, value in numbers.items()})
    assert len(changed._known)
    name = plant.controls[0]
    wave = plant.nominal[name] * (1 + 0.01 * np.sin(np.arange(300) / 20))
    found, expected = (
        simulate(one, None, {name: wave}, dt=0.002)
        for one in (pickle.loads(pickle.dumps(changed)), kind(changed.parameters))
    )
    for name, trace in expected.traces.items():
        np.testing.assert_allclose(found[name], trace, rtol=1e-11)


@dataclasses.dataclass(frozen=True)
class Derived:
    k: float

    def __post_init__(self):
        object.__setattr__(self, "twice", 2 * self.k)


@pytest.mark.parametrize(
    ("outflow", "at_three"),
    [
        (lambda s, p: p.k if p.k > 2 else 0.0, 3.0),
        (lambda s, p: math.exp(p.k), math.exp(3)),
        (lambda s, p: p.k if isinstance(p.k, float) else 7.0, 3.0),
        (lambda s, p: p.twice, 6.0),
        (lambda s, p: p.k * s.level, 3.0),
    ],
)
def test_equations_that_need_a_parameter_as_a_number_get_it(outflow, at_three):
    def equations(s, p):
        return Equations({"level": s.inflow - outflow(s, p)})

    plant = NonlinearPlant(equations, states=["level"], inputs=["inflow"], parameters=Derived(1.0))
    plant.with_parameters(k=1.0)
    assert plant.with_parameters(k=3.0).evaluate([1.0], [0.0])[0] == pytest.approx([-at_three])


def test_the_cause_of_a_stop_may_quote_a_parameter():
    def equations(s, p):
        return Equations({"level": s.inflow}, valid={f"over {p.top}": p.top - s.level})

    plant = NonlinearPlant(equations, states=["level"], inputs=["inflow"], parameters={"top": 1.0})
    plant.function(["top"])
    for one, cause in ((plant, "over 1.0"), (plant.with_parameters(top=2.0), "over 2.0")):
        run = simulate(one, None, {"inflow": 1.0}, duration=5, dt=0.1, initial=[0.0])
        assert run.stopped.cause == cause


def test_a_compiled_stepper_can_be_copied():
    rest = (plant := FuelCell()).trim()
    stepper = NonlinearStepper(plant, 0.002, rest.x * 1.001, rest.u, 1e-4)
    twins = [copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))]
    for one in (stepper, *twins):
        compiled(one, "advance")()
    assert (stepper.now != stepper.row).any()
    np.testing.assert_array_equal([twin.now for twin in twins], [stepper.now] * 2)
