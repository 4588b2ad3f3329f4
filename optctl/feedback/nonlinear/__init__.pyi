# isort: split
# Not public: for the other packages of optctl.
from ._exact_linearization import ExactLinearization as ExactLinearization
from ._flat_feedforward import FlatFeedforward as FlatFeedforward
from ._moves import Moves as Moves
from ._normal_form import NormalForm as NormalForm
from ._shortest_move import shortest_move as shortest_move
from ._shortest_move import slow_moves as slow_moves
from ._slow_sensor import SlowSensorObserver as SlowSensorObserver
from ._state_solver import StateSolver as StateSolver
