"""Sweeps over many runs, and margins calibrated on them."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
