# isort: split
# Not public: for the other packages of optctl.
from ._admissible import AdmissibleSet as AdmissibleSet
from ._disturbance import as_disturbance as as_disturbance
from ._horizon_bound import horizon_bound as horizon_bound
from ._margins import given_ranges as given_ranges
from ._maximal import maximal_admissible_set as maximal_admissible_set
from ._prediction import MATRICES as MATRICES
from ._prediction import STEADY as STEADY
from ._prediction import Prediction as Prediction
from ._problem import as_epsilon as as_epsilon
from ._problem import first_steps as first_steps
from ._problem import stable_loop as stable_loop
from ._uncertain import as_models as as_models
