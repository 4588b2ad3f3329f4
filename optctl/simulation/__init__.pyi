from ._profile import Profile as Profile
from ._result import LimitMargin as LimitMargin
from ._result import Result as Result
from ._result import Stop as Stop
from ._series import Series as Series
from ._simulate import simulate as simulate

# isort: split
# Not public: for the other packages of optctl.
from ._profile import count_steps as count_steps
from ._wiring import check_all_used as check_all_used
from ._wiring import column_for as column_for
