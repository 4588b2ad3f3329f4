from .admissible import AdmissibleSet as AdmissibleSet
from .admissible import horizon_bound as horizon_bound
from .admissible import maximal_admissible_set as maximal_admissible_set
from .invariant import Ellipsoid as Ellipsoid
from .invariant import MinimalInvariantSet as MinimalInvariantSet
from .invariant import controllable_set as controllable_set
from .invariant import largest_invariant_ellipsoid as largest_invariant_ellipsoid
from .invariant import maximal_control_invariant_set as maximal_control_invariant_set
from .invariant import minimal_invariant_set as minimal_invariant_set
from .polytope import MinkowskiSum as MinkowskiSum
from .polytope import Polytope as Polytope
from .polytope import from_tulip as from_tulip
from .polytope import to_tulip as to_tulip

# isort: split
# Not public: for the other packages of optctl.
from .admissible import MATRICES as MATRICES
from .admissible import STEADY as STEADY
from .admissible import as_epsilon as as_epsilon
from .admissible import given_ranges as given_ranges
from .invariant import disturbance_terms as disturbance_terms
from .polytope import as_polytope as as_polytope
