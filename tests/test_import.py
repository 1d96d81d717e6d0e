import subprocess
import sys

from support import CHILD_SECONDS

SCRIPT = """
import sys
import numba.core.event
with numba.core.event.install_recorder("numba:compile") as recorder:
    from scfactor import datasets, get, io, pl, pp, tl
print(len(recorder.buffer), *(name for name in ("matplotlib", "scanpy", "distributed") if name in sys.modules))
"""


def test_importing_compiles_nothing_and_loads_no_plotting():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True, timeout=CHILD_SECONDS).split() == ["0"]
