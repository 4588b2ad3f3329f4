# isort: split
# Not public: for the other packages of optctl.
from ._campaign import CONFIDENCE as CONFIDENCE
from ._campaign import RESERVE as RESERVE
from ._campaign import Campaign as Campaign
from ._campaign import Evidence as Evidence
from ._runner import open_runner as open_runner
from ._shrink import shrink as shrink
from ._space import PROFILE as PROFILE
from ._space import STEPS as STEPS
from ._space import Space as Space
from ._space import steps_profile as steps_profile
from ._tally import FAULTS as FAULTS
from ._tally import Tally as Tally
from ._tally import Tried as Tried
from ._tally import time_of as time_of
