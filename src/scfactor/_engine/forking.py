"""Locks that a forked process does not inherit closed."""

import os
from typing import Any


def fork_safe(lock: Any) -> Any:
    """Make a fork wait for `lock`: the thread that holds it would not exist in the child, to release it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock
