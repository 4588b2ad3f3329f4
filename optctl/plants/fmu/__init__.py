"""Users' own simulation models, as functional mock-up units (FMUs)."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
