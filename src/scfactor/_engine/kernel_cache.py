"""Compiled kernels on disk.

Numba's own cache notices a change only in a kernel's file, though the kernel holds code from many. This one is keyed
on all the sources that the file imports, at any remove. Whatever goes wrong with it costs only the time to
compile.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from scfactor._engine.progress import announce_compiling

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (scfactor[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported(path: Path) -> set[Path]:
    """The package's files that `path` imports from."""
    found = set()
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        base = _ROOT.joinpath(*module.split("."))
        found |= {base.with_suffix(".py"), *(base / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)])}
    return {file for file in found if file.is_file()}


@cache
def _sources_digest(path: Path) -> str:
    files, added = set(), {path}
    while added:
        files |= added
        added = set().union(*map(_imported, added)) - files
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:12]


class _PackageCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # With the digest in the name, an index can never point at the code of other sources.
        self._digest = _sources_digest(Path(function.__code__.co_filename))
        name = f"{self._impl.filename_base}.{self._digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        with suppress(Exception):  # a damaged file can fail in any way
            found = super().load_overload(signature, context)
        if found is None:
            announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            kernel, python = self._impl.filename_base.split("-")[0], self._impl.filename_base.split(".")[-1]
            for path in Path(self.cache_path).glob(f"{kernel}-*.{python}.*nb[ci]"):
                if self._digest not in path.name:
                    path.unlink(missing_ok=True)
            super().save_overload(signature, compiled)


def cached(compiled: Any, function: Callable[..., Any]) -> Any:
    """Give numba's wrapper of `function` this cache, if there is a folder for it."""
    with suppress(RuntimeError, OSError):
        compiled._cache = _PackageCache(function)
    return compiled
