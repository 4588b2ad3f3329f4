# isort: split
# Not public: for the other packages of optctl.
from ._governor import NonlinearGovernor as NonlinearGovernor
from ._prediction import NonlinearPrediction as NonlinearPrediction
