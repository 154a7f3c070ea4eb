"""Constraints and results as one readable line."""

import re
from typing import Any

import numpy as np

from ..numerics.domains import describe


def one_line(owner: object, **fields: Any) -> str:
    """`Owner(name=value, ...)`, in which a Series is a mapping from its labels."""

    def shown(value: Any) -> str:
        if hasattr(value, "iloc"):
            value = {label: np.asarray(number) for label, number in value.items()}
        return re.sub(r"\n\s*", " ", describe(value))

    return f"{type(owner).__name__}({', '.join(f'{k}={shown(x)}' for k, x in fields.items())})"
