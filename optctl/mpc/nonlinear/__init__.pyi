# isort: split
# Not public: for the other packages of optctl.
from ._mpc import NonlinearMPC as NonlinearMPC
