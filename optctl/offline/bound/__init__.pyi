# isort: split
# Not public: for the other packages of optctl.
from ._optimal_control import OptimalRun as OptimalRun
from ._optimal_control import optimal_control as optimal_control
