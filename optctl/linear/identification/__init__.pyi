# isort: split
# Not public: for the other packages of optctl.
from ._identify import Identification as Identification
from ._identify import identify as identify
