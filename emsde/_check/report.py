"""What `check` returns: a verdict on each assumption, and what that means for each scheme."""

import textwrap
from dataclasses import dataclass
from typing import Literal, NamedTuple

from emsde._messages import show
from emsde._tables import Printable, Table
from emsde._types import Array

Status = Literal["holds", "fails", "cannot tell"]

_UNPROVEN = "Euler, Milstein, Adaptive: they run, but the paper's proof does not apply."
_MEANING = {
    "bounded coefficients": "All schemes run, unproven. Linear growth is usually harmless; faster growth can blow up.",
    "Lipschitz diffusion": f"{_UNPROVEN} Convergence may be slow. Transformed: refuses a diffusion that jumps.",
    "regular surface": f"{_UNPROVEN} Transformed: refuses surfaces that it cannot use.",
    "non-parallelity": f"{_UNPROVEN} The equation may have no solution. Transformed: refuses the model.",
    "regular alpha": f"{_UNPROVEN} Transformed: refuses, warns, or fails the paths that G does not cover.",
}
_LIMITS = (
    "Bounds that are called proved come from interval arithmetic on the traced formulas. The places of the "
    "discontinuities, the noise across them and alpha are sampled, which is evidence and not proof."
)
_ALL_HOLD = (
    "Euler: the paper proves strong order 1/4 - eps. Transformed: it proves order 1/2. "
    "Milstein, Adaptive: they apply, with orders that are only measured."
)


class Finding(NamedTuple):
    """The verdict on one assumption. `witness` is a point where it fails."""

    name: str
    status: Status
    detail: str
    witness: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printable):
    """What `check` found. It prints as a table.

    Attributes:
        findings: For each assumption, its `name`, a `status` ("holds", "fails" or "cannot tell"), the evidence as
            `detail`, and as `witness` a state where it fails.
        c0: The least noise seen across a surface, or None if there is no surface.

    Example:
        >>> report = emsde.check(emsde.Model(lambda t, x: -x, 1), 0, 1)
        >>> report.findings[0].name, report.findings[0].status
        ('bounded coefficients', 'fails')
    """

    findings: tuple[Finding, ...]
    c0: float | None

    @property
    def ok(self) -> bool:
        """Whether all five assumptions hold."""
        return all(finding.status == "holds" for finding in self.findings)

    def _table(self) -> Table:
        rows, notes = [], []
        for name, status, detail, witness in self.findings:
            rows.append([name, status, detail if witness is None else f"{detail}; witness x = {show(witness)}"])
            if status != "holds":
                notes.append(f"Without {name}. {_MEANING[name]}")
        notes = [*(notes or [_ALL_HOLD]), _LIMITS]
        return Table("The assumptions of Leobacher and Szölgyenyi", ["assumption", "status", "evidence"], rows, notes)

    def __repr__(self) -> str:
        title, _, rows, notes = self._table()
        lines = [
            textwrap.fill(f"{name:<22}{status:<13}{detail}", 110, subsequent_indent=" " * 35)
            for name, status, detail in rows
        ]
        return "\n".join([title.replace("ö", "oe"), *lines, *[textwrap.fill(note, 110) for note in notes]])
