# isort: split
# Not public: for the other packages of optctl.
from ._fixed_law import FixedLaw as FixedLaw
from ._fixed_law import fixed_law as fixed_law
from ._saved import check_version as check_version
from ._saved import load as load
from ._saved import save as save
from ._saved_kinds import Recipe as Recipe
from ._saved_kinds import class_of as class_of
