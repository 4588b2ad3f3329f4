# isort: split
# Not public: for the other packages of optctl.
from ._design import Design as Design
from ._design import predictive_recipe as predictive_recipe
from ._design import previewed_kinds as previewed_kinds
from ._design import read_design as read_design
from ._system import read_equations as read_equations
from ._system import read_plant as read_plant
