# isort: split
# Not public: for the other packages of optctl.
from ._archive import Fmu as Fmu
from ._plant import FmuPlant as FmuPlant
from ._plant import Wire as Wire
