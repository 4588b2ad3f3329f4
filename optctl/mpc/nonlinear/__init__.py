"""Model predictive control on a plant's nonlinear equations."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
