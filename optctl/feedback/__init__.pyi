from ._kalman import ExtendedKalmanFilter as ExtendedKalmanFilter
from ._observer import Observer as Observer
from ._open_loop_observer import OpenLoopObserver as OpenLoopObserver
from .linear import IMC as IMC
from .linear import LQG as LQG
from .linear import PID as PID
from .linear import Feedforward as Feedforward
from .linear import LinearController as LinearController
from .linear import OptimalGain as OptimalGain
from .linear import kalman_gain as kalman_gain
from .linear import lqr as lqr
from .nonlinear import ExactLinearization as ExactLinearization
from .nonlinear import FlatFeedforward as FlatFeedforward
from .nonlinear import Moves as Moves
from .nonlinear import NormalForm as NormalForm
from .nonlinear import SlowSensorObserver as SlowSensorObserver
from .nonlinear import shortest_move as shortest_move
from .nonlinear import slow_moves as slow_moves

# isort: split
# Not public: for the other packages of optctl.
from .linear import LinearLaw as LinearLaw
from .linear import Ranges as Ranges
