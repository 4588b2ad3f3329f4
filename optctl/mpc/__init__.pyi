from ._convex import ConvexMPC as ConvexMPC
from ._dmc import DMC as DMC
from ._dmc import step_response_model as step_response_model
from ._mpc import MPC as MPC
from ._plan import Plan as Plan
from ._tube import TubeMPC as TubeMPC
from .nonlinear import NonlinearMPC as NonlinearMPC

# isort: split
# Not public: for the other packages of optctl.
from ._cost import Cost as Cost
from ._cost import Tuning as Tuning
from ._diagnosis import conflict_message as conflict_message
from ._estimating import Estimating as Estimating
from ._estimating import EstimatingLaw as EstimatingLaw
from ._estimator import checked_offset as checked_offset
from ._estimator import choose_offsets as choose_offsets
from ._estimator import is_state_feedback as is_state_feedback
from ._model import Model as Model
from ._predictive import Predictive as Predictive
from ._problem import Problem as Problem
from ._rows import SOFT_WEIGHT as SOFT_WEIGHT
from ._rows import TERMINAL_NAME as TERMINAL_NAME
from ._rows import SoftWeight as SoftWeight
from ._rows import given_set as given_set
from ._rows import rows_of_limits as rows_of_limits
from ._rows import soft_weights as soft_weights
from ._rows import terminal_rows as terminal_rows
