"""IEC 61131-3 Structured Text: a compiler to nested closures, and the scan that runs them."""

from plc_sim.st.compiler import compile_program
from plc_sim.st.errors import CompileError, ScanFault
from plc_sim.st.limits import MAX_SOURCE_BYTES
from plc_sim.st.program import Program, Variable

__all__ = ["MAX_SOURCE_BYTES", "CompileError", "Program", "ScanFault", "Variable", "compile_program"]
