from ._command import CommandGovernor as CommandGovernor
from ._command import VectorGovernor as VectorGovernor
from ._explicit import CascadeGovernor as CascadeGovernor
from ._explicit import CrossSection as CrossSection
from ._explicit import CrossSectionGovernor as CrossSectionGovernor
from ._explicit import ScalarGovernor as ScalarGovernor
from ._extended import ExtendedCommandGovernor as ExtendedCommandGovernor
from ._governor import Governor as Governor
from ._planning import PlanningGovernor as PlanningGovernor
from ._rows import Rows as Rows
from ._rows import Rule as Rule
from .nonlinear import NonlinearGovernor as NonlinearGovernor
from .nonlinear import NonlinearPrediction as NonlinearPrediction

# isort: split
# Not public: for the other packages of optctl.
from ._governor import Simulating as Simulating
from ._governor import by_name as by_name
from ._governor import spans_of as spans_of
from ._governor_law import GovernorLaw as GovernorLaw
from ._memory import Memory as Memory
from ._mender import Mender as Mender
