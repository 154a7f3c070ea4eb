"""Distorted expectations on JAX: risk measures, conic prices and their calibration."""

import gc as _gc
import types as _types
import typing as _typing

# Importing JAX makes many objects and no garbage, so collecting only slows it.
_was_collecting = _gc.isenabled()
_gc.disable()
try:
    from .calibration import *  # noqa: F403
    from .distortions import *  # noqa: F403
    from .io import *  # noqa: F403
    from .laws import *  # noqa: F403
    from .learning import *  # noqa: F403
    from .measures import *  # noqa: F403
    from .models import *  # noqa: F403
    from .numerics import *  # noqa: F403
    from .payoffs import *  # noqa: F403
    from .portfolio import *  # noqa: F403
finally:
    if not _gc.get_freeze_count():  # the pair marks them all as old without looking at them
        _gc.freeze()
        _gc.unfreeze()
    if _was_collecting:
        _gc.enable()

__version__ = "0.1.0"

# Without it, `from jaxrisk import *` would also bring in the folders, and `io` hide Python's own.
if not _typing.TYPE_CHECKING:
    __all__ = [
        k for k, v in globals().items() if k[0] != "_" and not isinstance(v, _types.ModuleType)
    ]
