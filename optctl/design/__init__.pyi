# isort: split
# Not public: for the other packages of optctl.
from ._design import Design as Design
from ._design import previewed_kinds as previewed_kinds
from ._design import read_design as read_design
from ._parts import same_kind as same_kind
from ._profile import build_profile as build_profile
from ._schema import Profile as Profile
from ._schema import Replay as Replay
from ._schema import at_key as at_key
from ._schema import keys_of as keys_of
from ._system import read_equations as read_equations
from ._system import read_plant as read_plant
from ._toml import MAX_BYTES as MAX_BYTES
from ._toml import parse_toml as parse_toml
from ._toml import plain_toml as plain_toml
from ._variants import linear_variant as linear_variant
from ._writing import calibrated_design as calibrated_design
from ._writing import fitted_design as fitted_design
from ._writing import identified_design as identified_design
from ._writing import replayed_design as replayed_design
