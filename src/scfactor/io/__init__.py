"""Tables of gene programs."""

from scfactor.io._read_programs import read_programs
from scfactor.io._write_programs import write_programs

__all__ = ["read_programs", "write_programs"]
