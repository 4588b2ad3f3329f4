# isort: split
# Not public: for the other packages of optctl.
from ._identify import identify as identify
from ._log import as_log as as_log
from ._result import Channel as Channel
from ._result import Identification as Identification
