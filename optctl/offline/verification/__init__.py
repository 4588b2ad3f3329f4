"""Trying hard to break a design: corners, random runs, a search, and the margins that mend it."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
