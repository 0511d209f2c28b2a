"""What each part of the reproduction hands back."""

from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.report.tables import Table


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, the test that decides it, and what was measured.

    `turns` says under which other choice of ours a test that fails would pass, if there is one.
    """

    statement: str
    test: str
    evidence: str
    holds: bool
    turns: str = ""

    @property
    def verdict(self) -> str:
        """One of three."""
        if self.holds:
            return "holds"
        return f"depends on a choice of ours: {self.turns}" if self.turns else "does not hold"


@dataclass
class Part:
    """Figures with their captions and the data behind them, both by file name; tables to show; and claims."""

    title: str
    text: str
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)
    data: dict[str, pd.DataFrame] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
