"""The designer: a page in the browser on which a design file is edited and run."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
