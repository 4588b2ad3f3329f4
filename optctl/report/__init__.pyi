# isort: split
# Not public: for the other packages of optctl.
from ._assets import chart_script as chart_script
from ._assets import page_style as page_style
from ._chart import Chart as Chart
from ._chart import Curve as Curve
from ._chart import Panel as Panel
from ._chart import legend_above as legend_above
from ._chart import packed_numbers as packed_numbers
from ._chart import thinned as thinned
from ._report import TextTable as TextTable
from ._report import write_report as write_report
