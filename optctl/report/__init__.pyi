# isort: split
# Not public: for the other packages of optctl.
from ._report import TextTable as TextTable
from ._report import write_report as write_report
