# isort: split
# Not public: for the other packages of optctl.
from ._feedforward import Feedforward as Feedforward
from ._imc import IMC as IMC
from ._linear_controller import LinearController as LinearController
from ._linear_controller import Ranges as Ranges
from ._linear_controller import checked_ranges as checked_ranges
from ._linear_law import LinearLaw as LinearLaw
from ._lqg import LQG as LQG
from ._model import sample_time as sample_time
from ._pid import PID as PID
from ._riccati import OptimalGain as OptimalGain
from ._riccati import kalman_gain as kalman_gain
from ._riccati import lqr as lqr
