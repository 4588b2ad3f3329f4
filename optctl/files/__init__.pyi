from ._cdd import read_cdd as read_cdd
from ._cdd import write_cdd as write_cdd
from ._moved import Design as Design
from ._moved import ExportedC as ExportedC
from ._moved import export_c as export_c
from ._moved import export_fmu as export_fmu
from ._moved import read_design as read_design
from ._setpoint_csv import read_setpoints as read_setpoints
from ._setpoint_csv import write_setpoints as write_setpoints
from .saved import load as load
from .saved import save as save
from .tables import Table as Table
from .tables import read_profile as read_profile
from .tables import read_table as read_table

# isort: split
# Not public: for the other packages of optctl.
from .saved import check_version as check_version
from .saved import kinds as kinds
from .tables import convert as convert
from .tables import decode as decode
from .tables import letters as letters
from .tables import named_arrays as named_arrays
from .tables import read_bytes as read_bytes
