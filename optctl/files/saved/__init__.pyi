# isort: split
# Not public: for the other packages of optctl.
from ._discovery import kinds as kinds
from ._saved import check_version as check_version
from ._saved import load as load
from ._saved import save as save
