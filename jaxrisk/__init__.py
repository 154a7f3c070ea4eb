"""Distorted expectations on JAX: risk measures, conic prices and their calibration."""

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

__version__ = "0.1.0"
