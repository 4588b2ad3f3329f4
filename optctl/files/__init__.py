"""Users' tables and saved objects. It also offers the design files and the C export."""

from optctl._core.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
