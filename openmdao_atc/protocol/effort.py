"""What an element has cost so far, and how it last failed."""

from dataclasses import dataclass, fields


@dataclass
class Effort:
    evaluations: int = 0
    gradients: int = 0
    #: What those gradients took, where components are matrix-free or sealed.
    products: int = 0
    linear_solves: int = 0
    solves: int = 0
    #: Of its codes, before a restart.
    earlier_runs: int = 0
    seconds: float = 0.0
    #: Of those, what the user's model took for values and for derivatives.
    evaluating: float = 0.0
    linearizing: float = 0.0
    successes: int = 0
    failures: int = 0
    last_failure: str = ""
    #: That failure was an exception of a kind that usually means a bug.
    may_be_bug: bool = False

    def become(self, other: "Effort") -> None:
        """In place, since an element and its executor count in the same one."""
        for field in fields(self):
            setattr(self, field.name, getattr(other, field.name))
