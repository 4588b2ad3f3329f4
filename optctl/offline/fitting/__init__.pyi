# isort: split
# Not public: for the other packages of optctl.
from ._curve import MonotoneCurve as MonotoneCurve
from ._curve import fit_monotone as fit_monotone
from ._fit import ParameterFit as ParameterFit
from ._fit import fit_parameters as fit_parameters
from ._raw_log import fit_to_log as fit_to_log
