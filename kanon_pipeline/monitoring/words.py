"""What a room above the core has to say of a release: in the summary, a gate, and the report."""

from collections.abc import Iterable
from dataclasses import dataclass

from kanon_pipeline.policy import Policy
from kanon_pipeline.release.metrics import Metrics


@dataclass(frozen=True)
class Words:
    """This one has nothing to say. Each method gives sentences."""

    metrics: Metrics

    def headline(self) -> Iterable[str]:
        """In place of the summary's first line."""
        return []

    def summary(self) -> Iterable[str]:
        return []

    def private(self) -> Iterable[str]:
        """What else must not be sent."""
        return []

    def faults(self, policy: Policy) -> Iterable[str]:
        """For each gate of its own that the release does not pass."""
        return []

    def what_goes_out(self) -> Iterable[str]:
        return []

    def the_reader(self) -> Iterable[str]:
        """What else that reader is taken to know."""
        return []

    def limits(self) -> Iterable[str]:
        """What is not protected."""
        return []
