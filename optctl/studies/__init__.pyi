from ._catalog import list_studies as list_studies
from ._catalog import run_study as run_study
from ._compare import Comparison as Comparison
from ._compare import compare as compare
from ._study import Finding as Finding
from ._study import Findings as Findings
from ._trials import Trials as Trials
from ._verdict import Verdict as Verdict
from ._verify import verify as verify
from .air_path import air_path_controller as air_path_controller
from .setpoints import fuel_cell_setpoints as fuel_cell_setpoints

# isort: split
# Not public: for the other packages of optctl.
from ._catalog import TARGETS as TARGETS
from ._catalog import find_target as find_target
from ._compare import compare_on as compare_on
from ._compare import with_added_limits as with_added_limits
from ._design_target import DesignTarget as DesignTarget
from ._optimum import optimal_run as optimal_run
from ._plots import MOST_PANELS as MOST_PANELS
from ._plots import Plots as Plots
from ._plots import as_figures as as_figures
from ._plots import chart as chart
from ._plots import demanded_signals as demanded_signals
from ._plots import legend_above as legend_above
from ._plots import limited_signals as limited_signals
from ._plots import limited_terms as limited_terms
from ._plots import overlay as overlay
from ._study import shown as shown
from ._sweep_job import SweepJob as SweepJob
from ._target import Demands as Demands
from ._target import Target as Target
from ._target import check_names as check_names
from ._target import tightened as tightened
from ._target_cost import target_cost as target_cost
