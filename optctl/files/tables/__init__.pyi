# isort: split
# Not public: for the other packages of optctl.
from ._headers import letters as letters
from ._profile import read_profile as read_profile
from ._source import decode as decode
from ._source import named_arrays as named_arrays
from ._source import read_bytes as read_bytes
from ._table import Table as Table
from ._table import read_table as read_table
from ._units import convert as convert
