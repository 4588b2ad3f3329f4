from ._command import CommandGovernor as CommandGovernor
from ._command import VectorGovernor as VectorGovernor
from ._explicit import CascadeGovernor as CascadeGovernor
from ._explicit import CrossSection as CrossSection
from ._explicit import CrossSectionGovernor as CrossSectionGovernor
from ._explicit import ScalarGovernor as ScalarGovernor
from ._extended import ExtendedCommandGovernor as ExtendedCommandGovernor
from ._governor import Governor as Governor
from ._nonlinear import NonlinearGovernor as NonlinearGovernor
from ._planning import PlanningGovernor as PlanningGovernor

# isort: split
# Not public: for the other packages of optctl.
from ._kernels import _BISECTIONS as _BISECTIONS
from ._kernels import _FAINT as _FAINT
from ._kernels import _PROJECTIONS as _PROJECTIONS
from ._kernels import _RECOVERED as _RECOVERED
from ._kernels import ROUNDING as ROUNDING
from ._kernels import SCALAR as SCALAR
from ._kernels import VIOLATION as VIOLATION
from ._memory import Memory as Memory
