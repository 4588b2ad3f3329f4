# isort: split
# Not public: for the other packages of optctl.
from ._active_set import dot as dot
from ._choice import qp_for_law as qp_for_law
from ._dense_qp import DenseQp as DenseQp
from ._dense_qp import VaryingQp as VaryingQp
from ._highs import solve_lp as solve_lp
from ._law_qp import CONFLICT as CONFLICT
from ._law_qp import SOLVED as SOLVED
from ._law_qp import UNSOLVED as UNSOLVED
from ._law_qp import Qp as Qp
from ._lp import essential_rows as essential_rows
from ._lp import solve_dense_lp as solve_dense_lp
from ._lp import support_points as support_points
from ._lp import support_values as support_values
from ._qp import MAX_DENSE_ENTRIES as MAX_DENSE_ENTRIES
from ._qp import SOLVERS as SOLVERS
from ._qp import QpResult as QpResult
from ._qp import QuadraticProgram as QuadraticProgram
from ._region import Region as Region
from ._region import round_frame as round_frame
from ._small_lp import extreme_points as extreme_points
from ._small_lp import maximize as maximize
from ._small_lp import overshoots as overshoots
from ._small_lp import points_beyond as points_beyond
