# isort: split
# Not public: for the other packages of optctl.
from ._build import MOST_BREAKPOINTS as MOST_BREAKPOINTS
from ._lookup import SetpointLookup as SetpointLookup
from ._measured import setpoints_from_measurements as setpoints_from_measurements
from ._optimize import optimize_setpoints as optimize_setpoints
from ._result import SetpointResult as SetpointResult
from ._smooth_map import SmoothMap as SmoothMap
from ._table import SetpointTable as SetpointTable
