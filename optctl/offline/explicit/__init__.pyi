# isort: split
# Not public: for the other packages of optctl.
from ._explicit import Explicit as Explicit
from ._make import make_explicit as make_explicit
from ._piecewise import PiecewiseAffine as PiecewiseAffine
