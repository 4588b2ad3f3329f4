"""Laws: each step is written once, and Python, the simulator and the exported C all run it."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
