"""What the readers of tables return."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Table:
    """m × n `values`, with labels (numbers from 1 where the file has none) and `notes` on what was guessed."""

    values: np.ndarray
    rows: list[str]
    columns: list[str]
    notes: list[str] = field(default_factory=list)
