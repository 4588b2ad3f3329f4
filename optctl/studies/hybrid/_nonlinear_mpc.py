"""The hybrid under nonlinear MPC."""

from collections.abc import Mapping, Sequence

from optctl import Limit, NonlinearMPC

from ._design import DT, TUNING, plant


def nonlinear_mpc(
    limits: Sequence[Limit], noise: Mapping[str, float], **changes: float
) -> NonlinearMPC:
    """Return the published cost on the nonlinear model; `changes` are to `TUNING`."""
    tuning = {**TUNING, **changes}
    return NonlinearMPC(
        plant(),
        dt=DT,
        horizon=round(tuning["horizon"]),
        output_weight=[tuning.get(f"{name}_weight", 0.0) for name in plant().outputs],
        move_weight=[tuning[f"{name}_weight"] for name in plant().controls],
        limits=limits,
        weigh_feedthrough=True,
        noise=noise,
        passes=3,
        tolerance=1e-2,
    )
