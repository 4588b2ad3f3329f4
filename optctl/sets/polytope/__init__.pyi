# isort: split
# Not public: for the other packages of optctl.
from ._minkowski_sum import MinkowskiSum as MinkowskiSum
from ._polytope import Polytope as Polytope
from ._polytope import as_polytope as as_polytope
from ._tulip import from_tulip as from_tulip
from ._tulip import to_tulip as to_tulip
