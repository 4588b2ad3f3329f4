"""Checked linear and quadratic programming. No name in here is public."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
