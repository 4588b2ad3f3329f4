"""How far a fit's gains, time scales and dead times may be from the truth."""

import numpy as np
import scipy.special

from optctl._core.arrays import Array

from ._refine import EXACT, Fit, step_for

CONFIDENCE = 0.95
_NUDGE = 1e-7


def half_widths(fit: Fit) -> Array:
    """Return half the confidence interval of each of the model's `figures`.

    It comes from the slopes of the filtered errors, with a drift allowed whether or not the fit
    has one. How far that allowance would move a figure is added in quadrature.
    """
    open_fit = fit.with_own_noise().assuming(drifts=(True,) * len(fit.assumed.drifts))
    model, free, readings = fit.model, open_fit.free, fit.data.readings
    spare = max(readings.sum() - model.size - free[len(model.theta) :].sum(), 1)
    H, gradient = open_fit.normal_equations(spare / readings.sum() / (open_fit.variances + EXACT))
    slopes = np.zeros((len(H), model.figures().size))
    for k, nudge in enumerate(_NUDGE * np.eye(len(model.theta))):
        if free[k]:
            higher, lower = (model.at(model.theta + way * nudge).figures() for way in (1, -1))
            slopes[k] = (higher - lower).ravel() / (2 * _NUDGE)
    solved = step_for(H, slopes, free, 1e-11)
    deviations = np.sqrt(np.abs((slopes * solved).sum(axis=0)))
    # Noise with a long memory leaves few independent stretches to tell its size from.
    stretches = min(
        count / noise.memory if noise.steps else spare
        for noise, count in zip(open_fit.assumed.noise, readings, strict=True)
    )
    factor = scipy.special.stdtrit(min(spare, 10 + stretches), (1 + CONFIDENCE) / 2)
    return np.hypot(factor * deviations, gradient @ solved).reshape(model.figures().shape)
