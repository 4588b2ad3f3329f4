"""The figures are those of an independent implementation of the same equations."""

import numpy as np
import pytest
import scipy.integrate
import scipy.signal

from optctl import InfeasibleError, InputError, simulate
from optctl.plants import FuelCell, FuelCellParameters, ReducedFuelCell

PLANT = FuelCell()


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ((99, 0.5, 100), (29.296, 1.52300, 5607.8, 2.1397, 251.08, 23.515)),
        ((164, 0.5, 191), (55.532, 2.26548, 8446.1, 2.1235, 243.56, 39.565)),
        ((180, 0.45, 190), (58.906, 2.57805, 9124.2, 2.2643, 252.48, 39.103)),
        ((187.5, 0.5, 190), (65.110, 2.63317, 9325.2, 2.5028, 256.03, 38.397)),
    ],
)
def test_steady_states(inputs, expected):
    rest = PLANT.trim(dict(zip(PLANT.inputs, inputs, strict=True)))
    names = ("W_cp", "p_sm", "omega_cp", "oer", "v_st", "P_net")
    assert [rest[name] for name in names] == pytest.approx(expected, rel=1e-4)


def test_poles():
    poles = PLANT.linearize({"v_cm": 187.5, "u_om": 0.5, "I_st": 190}).poles()
    expected = [-248.4, -95.1, -46.1, -23.2, -18.35, -3.04, -2.38, -1.54]
    assert poles == pytest.approx(expected, rel=3e-3)


def test_three_state_model_and_its_transfer_matrix():
    model = ReducedFuelCell().linearize().select(["W_cp", "p_sm"], ["v_cm", "u_om"])
    assert model.x0 == pytest.approx([2.30057, 9022.6, 2.47585], rel=1e-5)
    columns = [scipy.signal.ss2tf(model.A, model.B, model.C, model.D, j) for j in range(2)]
    assert columns[0][1] == pytest.approx([1, 81.73, 1265.1, 2741.0], rel=1e-4)
    expected = [[[17.74, 1083, 1208], [0, 1.040, 41.35]], [[0, 24101, 199447], [0, -276.9, -4319]]]
    np.testing.assert_allclose([top[:, 1:] for top, _ in columns], expected, rtol=1e-3, atol=1e-6)


def test_a_membrane_that_follows_the_gases_costs_about_4_kw():
    loss = PLANT.trim()["P_net"] - FuelCell(FuelCellParameters(lam_v=None)).trim()["P_net"]
    assert 3 < loss < 5


def test_trim_stays_on_the_physical_branch():
    assert PLANT.trim(I_st=300, oer=2, u_om=0.5)["P_net"] == pytest.approx(50.660, rel=5e-4)
    assert PLANT.trim(I_st=5, oer=2, u_om=1)["p_sm"] > 1.01325
    with pytest.raises(InfeasibleError, match="no steady state"):
        PLANT.trim(v_cm=60, u_om=0.5, I_st=300)


def test_a_misspelled_guess_is_refused_but_a_related_plant_s_rest_is_not():
    with pytest.raises(InputError, match="signal in the guess.*p_smm"):
        PLANT.trim(guess={"p_smm": 2.0})
    reduced, rest = ReducedFuelCell(), PLANT.trim()
    assert set(rest) - set(reduced.signals)
    for guess in (rest, dict(rest), {"oer": 2.0}):
        assert reduced.trim(guess=guess).x == pytest.approx(reduced.trim().x)


def test_polarization_gives_the_plant_s_voltage():
    rest = PLANT.trim()
    gases = {name: rest[name] for name in ("p_ca", "p_O2", "p_H2")}
    assert PLANT.polarization(190, **gases) == pytest.approx([rest["v_st"]])


@pytest.mark.parametrize(("current", "step"), [(190, 30), (8, 2)], ids=["usual", "stiff"])
def test_a_run_agrees_with_solve_ivp(current, step):
    rest = PLANT.trim(I_st=current, oer=2, u_om=0.9)
    u = rest.u + np.array([step, 0.1, step])
    result = simulate(PLANT, None, u, duration=1.0, dt=0.02, initial=rest)
    exact = scipy.integrate.solve_ivp(
        lambda _, x: PLANT.evaluate(x, u)[0], (0, 1), rest.x, "LSODA", result.time, rtol=1e-9,
        atol=1e-11,
    )  # fmt: skip
    np.testing.assert_allclose([result[name] for name in PLANT.states], exact.y, rtol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "cause"), [({"v_cm": 60}, "surge"), ({"I_st": 600}, "run out of oxygen")]
)
def test_leaving_the_valid_region_stops_the_run(inputs, cause):
    result = simulate(PLANT, None, inputs, duration=5, dt=0.02)
    assert cause in result.stopped.cause
    assert result.time[-1] <= result.stopped.time <= result.time[-1] + 0.02
    assert all(np.isfinite(trace).all() for trace in result.traces.values())


def test_parameters_are_checked():
    assert PLANT.with_parameters(eta_cp=0.7).trim()["W_cp"] < PLANT.trim()["W_cp"]
    for changes, words in [({"j": 1}, "did you mean 'J'"), ({"J": np.nan}, "J must be a finite")]:
        with pytest.raises(InputError, match=words):
            PLANT.with_parameters(**changes)
