"""The plant by itself: how well it is reconstructed, and how its two loops interact."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from optctl import LinearSystem, new_figure, rga
from optctl.linear import frequency_response, step_response, transmission_zeros
from optctl.plants import FuelProcessor
from optctl.studies import Finding, Findings

from ._design import CONTROLS, LOADS, model_at, rest_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OMEGA = np.geomspace(0.01, 100, 400)


def model_study() -> Findings:
    """The fuel processor's reconstructed model against the printed linear one."""
    printed, rebuilt = FuelProcessor.printed(feedforward=True), model_at(LOADS["50 %"])
    given, found = (np.hstack([model.A, model.B]) for model in (printed, rebuilt))
    large = np.abs(given) > 1e-4
    rest = rest_at(LOADS["50 %"])
    rows = [
        Finding("T at rest [K]", rest["T"], 972),
        Finding("y at rest [%]", rest["y"], 8.8),
        Finding(
            f"largest error in the {large.sum()} entries of A and B above 1e-4 [%]",
            100 * np.abs(found[large] / given[large] - 1).max(),
            note="targets of the fit",
        ),
        Finding("real parts of the poles [1/s]", rebuilt.poles().real, printed.poles().real),
        Finding("steady gains, row by row", _steady_gains(rebuilt), _steady_gains(printed)),
        Finding("transmission zeros [1/s]", _zeros(rebuilt), _zeros(printed)),
        Finding(
            "printed model: error under feedforward [K/A, %/A]",
            printed.dc_gain()[:, 2],
            (0, 0),
            "the rounding of its entries",
        ),
    ]
    rows += [
        Finding(f"u_blo, u_valve at {load} load [%]", rest_at(current).u[:2])
        for load, current in LOADS.items()
    ]

    def plots() -> Iterator[tuple[str, Figure]]:
        yield (
            "Changes after unit steps, with their final values (dotted)",
            _steps({"printed": printed, "reconstructed": rebuilt}),
        )

    return Findings(
        "The fuel processor's model",
        "The source prints one linear model, at half load, and no parameters. The nonlinear model "
        "was fitted to it, so their agreement shows a good fit and is no validation. Published "
        "poles, gains and zeros are those of the printed matrices.",
        rows,
        plots,
    )


def interaction_study() -> Findings:
    """The fuel processor's relative gains, Bode plots and step responses at three loads."""
    models = {"printed model": FuelProcessor.printed(feedforward=True)}
    models |= {f"{load} load": model_at(current) for load, current in LOADS.items()}
    gains = {"printed model": 2.302, "50 % load": 2.302}
    zeros: dict[str, float | str] = {
        "printed model": 3.07,
        "30 % load": "slower",
        "50 % load": 3.07,
    }
    notes = {"printed model": "the rounding of its entries", "50 % load": "a target of the fit"}
    rows = []
    for name, model in models.items():
        zero = transmission_zeros(model.select("y", "u_blo")).real.max()
        note, low = notes.get(name, "a prediction"), name == "30 % load"
        rows += [
            Finding(f"{name}: relative gain at rest", rga(model)[0, 0], gains.get(name), note),
            Finding(f"{name}: unstable zero from u_blo to y [1/s]", zero, zeros.get(name), note),
            Finding(
                f"{name}: dominance at 0.1, 1, 10 rad/s",
                _dominance(model, np.array([0.1, 1.0, 10.0])),
                "dips below 0" if low else "falls",
            ),
        ]
    negative = _OMEGA[_dominance(models["30 % load"], _OMEGA) < 0]
    rows.append(Finding("30 % load: dominance below 0 from, to [rad/s]", negative[[0, -1]]))
    del models["printed model"]

    def plots() -> Iterator[tuple[str, Figure]]:
        figure, (size, dominance) = new_figure(2, sharex=True)
        for name, model in models.items():
            size.semilogx(_OMEGA, np.abs(rga(model, _OMEGA)[:, 0, 0]), label=name)
            dominance.semilogx(_OMEGA, _dominance(model, _OMEGA))
        size.set(ylabel="|RGA11|")
        size.legend()
        dominance.set(xlabel="frequency [rad/s]", ylabel="|RGA11| - |RGA12|")
        dominance.axhline(0, color="black", linewidth=0.8)
        yield "The relative gain of the blower on T, and its dominance", figure
        figure, panels = new_figure(4, 3, sharex=True)
        for name, model in models.items():
            frequency_response(model, _OMEGA).plot(ax=panels, label=name)
        yield "Bode plots; the current acts with its feedforward", figure
        yield "Changes after unit steps, with their final values (dotted)", _steps(models)

    return Findings(
        "Interaction in the fuel processor",
        "The relative gain array pairs the blower with T and the valve with y. Dominance is "
        "|RGA11| - |RGA12|. Where it is below 0, as it is at low load, two loops that both cross "
        "over there work against each other.",
        rows,
        plots,
    )


def _steady_gains(model: LinearSystem) -> np.ndarray:
    return model.select(inputs=CONTROLS).dc_gain().ravel()


def _zeros(model: LinearSystem) -> np.ndarray:
    return transmission_zeros(model.select(inputs=CONTROLS)).real


def _dominance(model: LinearSystem, omega: np.ndarray) -> np.ndarray:
    return np.abs(rga(model, omega)[:, 0]) @ [1.0, -1.0]


def _steps(models: dict[str, LinearSystem]) -> Figure:
    figure, panels = new_figure(2, 3, sharex=True)
    for name, model in models.items():
        step_response(model, 40.0).plot(ax=panels, label=name)
    for panel in panels[3:]:
        panel.set_xlabel("time [s]")
    return figure
