"""The parts of the reproduction's report, and the claims of the paper that they check."""

from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from flower_ota.report.tables import Table


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, and our check of it.

    Attributes:
        statement: What the paper claims.
        test: The numerical criterion by which we decide it.
        evidence: What was measured.
        holds: Whether the criterion is met.
        turns: The choice of ours, such as a threshold, on which a failure depends. It is empty if there is
            none.
    """

    statement: str
    test: str
    evidence: str
    holds: bool
    turns: str = ""

    @property
    def verdict(self) -> str:
        """The verdict in words: the claim holds, depends on a choice of ours, or does not hold."""
        if self.holds:
            return "holds"
        return f"depends on a choice of ours: {self.turns}" if self.turns else "does not hold"


@dataclass
class Part:
    """One section of the reproduction's report.

    Attributes:
        title: Its heading.
        text: Its introductory paragraph.
        figures: Each figure with its caption, by file name.
        data: The numbers behind the figures, by the name of their CSV file.
        tables: The tables that the report shows.
        claims: The claims of the paper that it checks.
    """

    title: str
    text: str
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)
    data: dict[str, pd.DataFrame] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
