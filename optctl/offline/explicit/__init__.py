"""Explicit laws: the solution of a controller's QP as a piecewise affine function."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
