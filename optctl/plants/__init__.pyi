from ._fuel_cell import FuelCell as FuelCell
from ._fuel_cell import ReducedFuelCell as ReducedFuelCell
from ._fuel_cell_parameters import FuelCellParameters as FuelCellParameters
from ._fuel_processor import FuelProcessor as FuelProcessor
from ._fuel_processor_parameters import FuelProcessorParameters as FuelProcessorParameters
from ._gas_conditioning import GasConditioning as GasConditioning
from ._gas_conditioning import GasConditioningParameters as GasConditioningParameters
from ._hybrid import Hybrid as Hybrid
from ._hybrid import HybridParameters as HybridParameters
from ._plant import Equations as Equations
from ._plant import NonlinearPlant as NonlinearPlant
from ._plant import SteadyState as SteadyState

# isort: split
# Not public: for the other packages of optctl.
from ._plant import scales as scales
from ._sampled import Delay as Delay
from ._sampled import SampledModel as SampledModel
from ._stepper import LeftRegion as LeftRegion
from ._stepper import LinearStepper as LinearStepper
from ._stepper import NonlinearStepper as NonlinearStepper
from ._stepper import Stepper as Stepper
