"""A plan is data: the stages of a run, each with all that the driver needs to know about its method."""

from dataclasses import dataclass, replace

from ..certificates.certifiers import ByConvexity, BySearch, ByTraining, Certifier
from ..context import Context
from ..methods.base import Method
from ..responses.convexity import ByChords, ByPlanes, ConvexityTest, InBatches
from ..responses.policy import SearchPolicy
from ..responses.population import PopulationSearch
from ..responses.sequential import SequentialSearch
from .options import Options


@dataclass(frozen=True)
class Stage:
    """A method that proposes profiles, the certifier that bounds them, and how the payoff is searched and tested."""

    method: Method
    certifier: Certifier
    search: SearchPolicy
    convexity: ConvexityTest
    probes: bool  # whether the payoff's gradients and batching must be found first
    remembers: bool  # whether pairs come up again often enough for the oracle's memo

    @classmethod
    def of(cls, method: Method, search: SearchPolicy, options: Options) -> "Stage":
        """Fit the parts to the method's needs. `search` is the policy that the budget affords."""
        needs, verifies = method.needs, options.verify
        if needs.draws:
            return cls(method, ByTraining(), search, ByPlanes(), probes=False, remembers=False)
        certifier = ByConvexity(verifies, needs.calls) if needs.convexity else BySearch(verifies)
        if needs.only_values:
            test = ByChords(sweeps=not options.named_method)
            return cls(method, certifier, SequentialSearch(search.may_sample), test, needs.calls, remembers=False)
        if isinstance(search, PopulationSearch) or (needs.calls and needs.batches):
            return cls(
                method, certifier, PopulationSearch(search.may_sample), InBatches(), needs.calls, remembers=False
            )
        return cls(method, certifier, search, ByPlanes(), needs.calls, remembers=True)

    def within(self, context: Context) -> Context:
        return replace(context, search=self.search, convexity=self.convexity)


@dataclass(frozen=True)
class Plan:
    """Each stage gives way to the next if it stops short; a counterexample to convexity skips to the last.

    A plan with no stages says that no method can take the game as it is, so that it needs a reduction.
    """

    stages: tuple[Stage, ...]
    search: SearchPolicy
    notes: tuple[str, ...] = ()
    is_affordable: bool = True  # if not, no round is begun, and the starting pair gets what bounds it can
    takes_incumbent: bool = True  # whether a sole player ends at the best point that was evaluated

    @property
    def methods(self) -> list[Method]:
        return [stage.method for stage in self.stages]
