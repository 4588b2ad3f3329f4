# isort: split
# Not public: for the other packages of optctl.
from ._calibration import Calibration as Calibration
from ._calibration import calibrate_margins as calibrate_margins
from ._cases import Case as Case
from ._sweep import SweepResult as SweepResult
from ._sweep import SweepRun as SweepRun
from ._sweep import sweep as sweep
