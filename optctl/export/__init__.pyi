# isort: split
# Not public: for the other packages of optctl.
from ._budget import within_flash as within_flash
from ._c_export import ExportedC as ExportedC
from ._c_export import export_c as export_c
from ._c_export import printed_c as printed_c
from ._c_export import size_warning as size_warning
from ._c_export import write_c as write_c
from ._compiled import CompiledController as CompiledController
from ._compiled import missing_for_cortex_m4 as missing_for_cortex_m4
from ._fmu import check_fmu as check_fmu
from ._fmu import export_fmu as export_fmu
from ._fmu import write_fmu as write_fmu
