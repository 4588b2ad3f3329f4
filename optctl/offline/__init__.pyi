from .bound import OptimalRun as OptimalRun
from .bound import optimal_control as optimal_control
from .explicit import Explicit as Explicit
from .explicit import make_explicit as make_explicit
from .fitting import MonotoneCurve as MonotoneCurve
from .fitting import ParameterFit as ParameterFit
from .fitting import fit_monotone as fit_monotone
from .fitting import fit_parameters as fit_parameters
from .setpoints import SetpointLookup as SetpointLookup
from .setpoints import SetpointResult as SetpointResult
from .setpoints import SetpointTable as SetpointTable
from .setpoints import SmoothMap as SmoothMap
from .setpoints import optimize_setpoints as optimize_setpoints
from .setpoints import setpoints_from_measurements as setpoints_from_measurements
from .sweeps import Calibration as Calibration
from .sweeps import Case as Case
from .sweeps import SweepResult as SweepResult
from .sweeps import SweepRun as SweepRun
from .sweeps import calibrate_margins as calibrate_margins
from .sweeps import sweep as sweep

# isort: split
# Not public: for the other packages of optctl.
from ._casadi import COMPARISONS as COMPARISONS
from ._casadi import block_diagonal as block_diagonal
from ._casadi import has_comparisons as has_comparisons
from ._casadi import ipopt as ipopt
from ._casadi import rewritten as rewritten
from .explicit import PiecewiseAffine as PiecewiseAffine
from .fitting import fit_to_log as fit_to_log
from .setpoints import MOST_BREAKPOINTS as MOST_BREAKPOINTS
