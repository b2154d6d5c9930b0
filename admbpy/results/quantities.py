"""Estimates, errors and statuses of a set of named arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from admbpy.template.labels import Layout


@dataclass(frozen=True)
class Quantities:
    layout: Layout
    estimate: np.ndarray
    se: np.ndarray
    status: np.ndarray

    def rows(self) -> list[dict[str, Any]]:
        columns = zip(self.layout.pairs, self.estimate.tolist(), self.se.tolist(), self.status, strict=True)
        return [
            {"name": name, "label": label, "estimate": estimate, "se": se, "status": str(status)}
            for (name, label), estimate, se, status in columns
        ]

    def frame(self) -> pd.DataFrame:
        pairs = self.layout.pairs
        text = {
            "name": pd.Series([name for name, _ in pairs], dtype=str),
            "label": pd.Series([label for _, label in pairs], dtype=str),
        }
        return pd.DataFrame(
            {**text, "estimate": self.estimate, "se": self.se, "status": pd.Series(self.status, dtype=str)}
        )
