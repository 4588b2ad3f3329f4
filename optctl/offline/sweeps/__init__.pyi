# isort: split
# Not public: for the other packages of optctl.
from ._calibration import Calibration as Calibration
from ._calibration import calibrate_margins as calibrate_margins
from ._calibration import least_margins as least_margins
from ._calibration import margin_step as margin_step
from ._calibration import with_margins as with_margins
from ._cases import Case as Case
from ._cases import Cases as Cases
from ._cases import drawn as drawn
from ._journal import Journal as Journal
from ._journal import sole_writer as sole_writer
from ._sweep import SweepResult as SweepResult
from ._sweep import SweepRun as SweepRun
from ._sweep import sweep as sweep
from ._workers import Figures as Figures
from ._workers import outcomes as outcomes
