"""Reference governors: they change a stable loop's references so that its limits hold."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
