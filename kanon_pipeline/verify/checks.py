"""What the verifier answers. It fails closed: what could not be checked has not passed."""

from dataclasses import dataclass, field, replace

from kanon_pipeline.core.errors import VerificationError
from kanon_pipeline.policy.linked import qualified


@dataclass(frozen=True)
class Check:
    name: str
    holds: bool | None  # None where it could not be checked
    detail: str


@dataclass(frozen=True)
class Verdict:
    checks: list[Check]
    not_compared: list[str] = field(default_factory=list)  # what nobody asked for, in sentences

    def __add__(self, other: "Verdict") -> "Verdict":
        notes = list(dict.fromkeys(self.not_compared + other.not_compared))
        return Verdict(self.checks + other.checks, notes)

    def of_table(self, name: str) -> "Verdict":
        """With the table's name before each of its checks."""
        checks = [replace(one, name=qualified(name, one.name, ": ")) for one in self.checks]
        return Verdict(checks, self.not_compared)

    @property
    def holds(self) -> bool:
        return all(check.holds for check in self.checks)

    @property
    def is_incomplete(self) -> bool:
        """Whether something was not checked, and nothing failed."""
        return not self.holds and all(check.holds is not False for check in self.checks)

    def require(self) -> None:
        failed = [f"{c.name}: {c.detail}." for c in self.checks if c.holds is False]
        unchecked = [
            f"{c.name} was not checked: {c.detail}." for c in self.checks if c.holds is None
        ]
        if failed:
            faults = " ".join(failed + unchecked)
            raise VerificationError(f"Verification failed. {faults} Do not publish this table.")
        if unchecked:
            raise VerificationError(f"Verification is incomplete. {' '.join(unchecked)}")
