# isort: split
# Not public: for the other packages of optctl.
from ._classical import ClassicalMargin as ClassicalMargin
from ._classical import classical_margins as classical_margins
from ._frequency import Evaluator as Evaluator
from ._frequency import FrequencyResponse as FrequencyResponse
from ._frequency import frequency_response as frequency_response
from ._frequency import rga as rga
from ._margins import DiskMargin as DiskMargin
from ._margins import DiskMargins as DiskMargins
from ._margins import disk_margins as disk_margins
from ._step import StepMetrics as StepMetrics
from ._step import StepResponse as StepResponse
from ._step import step_metrics as step_metrics
from ._step import step_response as step_response
from ._zeros import PoleZeroMap as PoleZeroMap
from ._zeros import pole_zero_map as pole_zero_map
from ._zeros import transmission_zeros as transmission_zeros
