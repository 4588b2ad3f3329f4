# isort: split
# Not public: for the other packages of optctl.
from ._design import Design as Design
from ._design import previewed_kinds as previewed_kinds
from ._design import read_design as read_design
from ._parts import same_kind as same_kind
from ._system import read_equations as read_equations
from ._system import read_plant as read_plant
from ._variants import linear_variant as linear_variant
from ._writing import calibrated_design as calibrated_design
from ._writing import fitted_design as fitted_design
from ._writing import identified_design as identified_design
from ._writing import replayed_design as replayed_design
