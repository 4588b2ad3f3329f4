"""Public names of this package whose code lives in the packages above it."""

from optctl.design import Design, read_design
from optctl.export import ExportedC, export_c, export_fmu

__all__ = ["Design", "ExportedC", "export_c", "export_fmu", "read_design"]
