from ._connect import close_loop as close_loop
from ._connect import connect as connect
from ._connect import gain as gain
from ._convert import as_system as as_system
from ._minimal import minimal_realization as minimal_realization
from ._system import LinearSystem as LinearSystem
from .analysis import DiskMargin as DiskMargin
from .analysis import DiskMargins as DiskMargins
from .analysis import FrequencyResponse as FrequencyResponse
from .analysis import PoleZeroMap as PoleZeroMap
from .analysis import StepMetrics as StepMetrics
from .analysis import StepResponse as StepResponse
from .analysis import disk_margins as disk_margins
from .analysis import frequency_response as frequency_response
from .analysis import pole_zero_map as pole_zero_map
from .analysis import rga as rga
from .analysis import step_metrics as step_metrics
from .analysis import step_response as step_response
from .analysis import transmission_zeros as transmission_zeros
from .identification import Channel as Channel
from .identification import Identification as Identification
from .identification import identify as identify

# isort: split
# Not public: for the other packages of optctl.
from ._balance import balance as balance
from ._balance import reachable as reachable
from ._connect import as_sensed as as_sensed
from ._connect import readings as readings
from ._convert import as_discrete as as_discrete
from ._limit_rows import limit_rows as limit_rows
from ._matrices import hold_and_sample as hold_and_sample
from ._matrices import hold_for as hold_for
from ._system import Names as Names
from ._system import require_stable as require_stable
from ._transfer import MAX_DELAY_STATES as MAX_DELAY_STATES
from .analysis import Evaluator as Evaluator
