"""PI against LQG on the linear models, in continuous time as the source designs them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from optctl import LQG, PID, LinearSystem, connect, new_figure
from optctl.linear import frequency_response, step_response
from optctl.plants import FuelProcessor
from optctl.studies import Finding, Findings, legend_above

from ._design import (
    CONTROLS,
    LOADS,
    PRINTED_K,
    PRINTED_KI,
    PRINTED_L,
    SENSOR_NOISE,
    SENSORS,
    WEIGHTS,
    model_at,
    printed_lqg,
    printed_pi,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP = 10.0  # A
_DT = 0.001  # s; a controller needs one, but only its continuous law is used here
_CROSS_TERMS = {"u_blo": "y", "u_valve": "T"}
_PEAKS = ("peak T [K]", "peak y [%]")
_SHOWN = 15.0  # s


def step_study() -> Findings:
    """PI against LQG on the fuel processor, and what each cross term of the LQG is worth."""
    printed = FuelProcessor.printed(feedforward=True)
    lqg, designed = printed_lqg(printed, _DT), LQG(printed, **WEIGHTS, dt=_DT)
    controllers: dict[str, tuple[PID | LQG, str]] = {
        "feedforward": (printed_pi(printed, _DT, air=0, fuel=0), "slow recovery"),
        "PI": (printed_pi(printed, _DT), "air slower than fuel"),
        "fast PI": (printed_pi(printed, _DT, air=5), "degrades at 30 % load"),
        "LQG": (lqg, "much better T, at all loads"),
        "LQG, C21 = 0": (lqg.without({"u_valve": "T"}), "as good as LQG"),
        "LQG, diagonal": (lqg.without(_CROSS_TERMS), "worse than LQG, better than PI"),
    }
    plants = {"30 % load": model_at(LOADS["30 %"]), "80 % load": model_at(LOADS["80 %"])}
    loops = {
        where: {name: _loop(plant, law) for name, (law, _) in controllers.items()}
        for where, plant in {"printed model": printed, **plants}.items()
    }
    rows = []
    for where, by_name in loops.items():
        for name, (law, claim) in controllers.items():
            loop, is_printed = by_name[name], where == "printed model"
            figures = {**_peaks(loop), "least damping": _least_damping(loop)}
            if is_printed and name != "feedforward":
                figures |= _bandwidths(printed, law)
            rows.append(Finding(f"{where}, {name}", figures, claim if is_printed else None))

    G, C = _responses(printed, lqg, np.array([0.1, 1.0, 3.0]))
    left = np.abs((G @ C)[:, 0, 1] / (G[:, 0, 1] * C[:, 1, 1]))
    gains = np.hstack([designed.K, designed.KI]) / np.hstack([PRINTED_K, PRINTED_KI])
    harder = _loop(printed, printed_pi(printed, _DT, air=10))
    rows += [
        Finding("share of the valve's effect on T that C12 leaves at 0.1, 1, 3 rad/s", left),
        Finding(
            "largest error of K and KI from the recovered weights [%]",
            100 * np.abs(gains - 1).max(),
            note="the weights are not printed",
        ),
        Finding(
            "PI with 10 times the air gain: peak blower feedback [%]",
            _peak(harder, "u_blo"),
            "saturates",
            f"not reproduced; damping falls to {_least_damping(harder):.2f}",
        ),
    ]

    def plots() -> Iterator[tuple[str, Figure]]:
        for where, by_name in loops.items():
            fed_back = {name: loop for name, loop in by_name.items() if name != "feedforward"}
            yield f"A step of 10 A: {where}", _steps(fed_back)
        figure, panels = new_figure(4, 2, sharex=True)
        terms = lqg.transfer().select(inputs=SENSORS)
        frequency_response(terms, np.geomspace(0.01, 100, 400)).plot(ax=panels)
        yield "The four terms of the LQG", figure

    return Findings(
        "PI against LQG on the fuel processor",
        "The current steps by 10 A, and the printed gains serve at every load. The LQG holds T far "
        "better than PI because its term C12 moves the blower along with the valve; C21 hardly "
        "matters. Fast PI has five times the air loop's gain, which is assumed. The source has "
        "plots and no figures.",
        rows,
        plots,
    )


def cheap_blower_study() -> Findings:
    """With a cheaper blower, the fuel processor's LQG needs no cross term."""
    printed, loops = FuelProcessor.printed(feedforward=True), {}
    for weight in (100, 1):
        weights: dict[str, Any] = WEIGHTS | {"input_weight": (weight, 120)}
        design = LQG(printed, **weights, dt=_DT)
        full = LQG.from_gains(printed, design.K, design.KI, PRINTED_L, dt=_DT)
        loops[f"blower weight {weight}, full"] = _loop(printed, full)
        loops[f"blower weight {weight}, diagonal"] = _loop(printed, full.without(_CROSS_TERMS))
    published = (None, "worse than full", None, "as good as full")
    return Findings(
        "A cheaper blower",
        "The current steps by 10 A on the printed model. When the blower's moves cost a hundredth, "
        "the air loop is fast enough to reject the valve's effect on T by feedback alone.",
        [
            Finding(name, _peaks(loop), said)
            for (name, loop), said in zip(loops.items(), published, strict=True)
        ],
        lambda: [("A step of 10 A", _steps(loops))],
    )


def sensor_lag_study() -> Findings:
    """Slow sensors destabilize the fuel processor's printed LQG, but not one designed for them."""
    printed, slow = FuelProcessor.printed(feedforward=True), (4.0, 1.0)
    lagged, lqg = _with_lags(printed, slow), printed_lqg(printed, _DT)
    true = tuple(f"{name}_true" for name in SENSORS)
    C = lagged.select(true).C
    redesigned = LQG(
        lagged.select(SENSORS),
        output_weight=0,
        input_weight=WEIGHTS["input_weight"],
        integral_weight=WEIGHTS["integral_weight"],
        state_weight=C.T @ np.diag(WEIGHTS["output_weight"]) @ C,
        sensor_noise=np.square(list(SENSOR_NOISE.values())),
        dt=_DT,
    )
    loops = {
        "PI": _loop(lagged, printed_pi(printed, _DT)),
        "printed LQG": _loop(lagged, lqg),
        "printed LQG, lags of 0.2 s": _loop(_with_lags(printed, (0.2, 0.2)), lqg),
        "new LQG": _loop(lagged, redesigned),
        "new LQG at 30 % load": _loop(_with_lags(model_at(LOADS["30 %"]), slow), redesigned),
    }
    rows = [
        Finding(name, {"rightmost pole [1/s]": loop.poles().real.max(), **_peaks(loop, true)})
        for name, loop in loops.items()
    ]
    return Findings(
        "Sensor lags in the fuel processor",
        "The source's sensors are instant. Here T is read through a lag of 4 s and y through one "
        "of 1 s, both assumed, and the current steps by 10 A. The new LQG has the lags in its "
        "model, integrates the readings, and weighs the true T and y as before. Peaks are those "
        "of the true signals.",
        rows,
        lambda: [("A step of 10 A", _steps(loops, true + CONTROLS))],
    )


def _with_lags(model: LinearSystem, lags: tuple[float, float]) -> LinearSystem:
    """Return the model whose `T` and `y` are readings; `T_true` and `y_true` follow them."""
    rate = np.diag(1 / np.array(lags))
    return LinearSystem(
        np.block([[model.A, np.zeros_like(model.C.T)], [rate @ model.C, -rate]]),
        np.vstack([model.B, np.zeros_like(model.D)]),
        np.roll(block_diag(model.C, np.eye(2)), 2, axis=0),
        inputs=model.inputs,
        outputs=["T [K]", "y [%]", "T_true [K]", "y_true [%]"],
        disturbances=model.disturbances,
        units=model.units,
    )


def _loop(plant: LinearSystem, controller: PID | LQG) -> LinearSystem:
    """Return the continuous loop from the current, in deviations."""
    parts = (part.replace(x0=None, u0=None, y0=None) for part in (plant, controller.transfer()))
    return connect(*parts, inputs=["I_st"])


def _peak(loop: LinearSystem, name: str) -> float | str:
    if not loop.is_stable():
        return "unstable"
    return _STEP * float(np.abs(step_response(loop.select(name), 40.0).values).max())


def _peaks(loop: LinearSystem, names: tuple[str, ...] = SENSORS) -> dict[str, float | str]:
    return {label: _peak(loop, name) for label, name in zip(_PEAKS, names, strict=True)}


def _least_damping(loop: LinearSystem) -> float:
    return float(-np.cos(np.angle(loop.poles())).max())


def _responses(plant: LinearSystem, law: PID | LQG, omega: np.ndarray) -> list[np.ndarray]:
    """Return `G` and `C` of the loop `z = G u`, `u = C z`."""
    parts = plant.select(inputs=CONTROLS), law.transfer().select(inputs=SENSORS)
    return [frequency_response(part, omega).values for part in parts]


def _bandwidths(plant: LinearSystem, law: PID | LQG) -> dict[str, float]:
    """Return where each diagonal entry of the complementary sensitivity first falls by 3 dB."""
    omega = np.geomspace(0.01, 100, 2000)
    G, C = _responses(plant, law, omega)
    T = np.eye(2) - np.linalg.inv(np.eye(2) - G @ C)
    air, fuel = omega[np.argmax(np.abs(np.diagonal(T, axis1=1, axis2=2)) < 0.5**0.5, axis=0)]
    return {"air bandwidth [rad/s]": air, "fuel bandwidth [rad/s]": fuel}


def _steps(
    loops: Mapping[str, LinearSystem], names: tuple[str, ...] = SENSORS + CONTROLS
) -> Figure:
    """Return the stable loops' responses; the commands are the feedback's part."""
    figure, panels = new_figure(len(names), sharex=True)
    for label, loop in loops.items():
        if not loop.is_stable():
            for panel in panels:  # takes its color, so that the others keep theirs in every plot
                panel.plot([], [], linestyle="none", label=f"{label}: unstable")
            continue
        response = step_response(loop.select(names), _SHOWN)
        for panel, name, values in zip(panels, names, response.values[:, :, 0].T, strict=True):
            panel.plot(response.time, _STEP * values, linewidth=1.2, label=label)
            panel.set_ylabel(f"change in {name} [{loop.units[name]}]")
    legend_above(panels[0])
    panels[-1].set_xlabel("time [s]")
    return figure
