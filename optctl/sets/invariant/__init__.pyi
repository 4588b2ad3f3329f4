# isort: split
# Not public: for the other packages of optctl.
from ._control_invariant import controllable_set as controllable_set
from ._control_invariant import maximal_control_invariant_set as maximal_control_invariant_set
from ._ellipsoid import Ellipsoid as Ellipsoid
from ._ellipsoid import largest_invariant_ellipsoid as largest_invariant_ellipsoid
from ._minimal_invariant import MinimalInvariantSet as MinimalInvariantSet
from ._minimal_invariant import disturbance_terms as disturbance_terms
from ._minimal_invariant import minimal_invariant_set as minimal_invariant_set
