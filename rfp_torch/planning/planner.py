"""Which methods to run on a game, in what order, and how they search: a pure function of the structure and options."""

import itertools
import math
from dataclasses import dataclass

from samplers.core.errors import PayoffError
from samplers.functions.cost import CallCost

from ..analysis.analyse import are_scarce
from ..analysis.structure import Structure
from ..certificates.planes import has_proof
from ..certificates.second_order import MOST_UNSHOWN
from ..games.placed import PlacedGame
from ..methods.annealed.method import Annealed
from ..methods.base import Method
from ..methods.central import Central
from ..methods.cutting_plane.method import CuttingPlane
from ..methods.cutting_plane.pair import CutPair
from ..methods.extragradient import Extragradient
from ..methods.fixed_pair import AuditPair, MeasurePair, VerifyPair
from ..methods.grigoriadis_khachiyan import GrigoriadisKhachiyan
from ..methods.lp import LinearProgram
from ..methods.population.double_oracle import DoubleOracle
from ..methods.population.exchange import Exchange
from ..methods.population.mixed import Mixed
from ..methods.population.trained_replies import TrainReplies
from ..methods.side_by_side import SideBySide
from ..methods.verifying import Verifying
from ..methods.worst_cases.local import Local
from ..responses.population import PopulationSearch
from ..responses.sequential import SequentialSearch
from ..verification.pair import check_branchable
from .goals import FixedPair, Goal, OneDesign, SaddlePoint, Separable
from .options import Options
from .plan import Plan, Stage

LEAST_LOCAL = 100  # dimensions of a single x, from which only a local minimum is sought
MOST_SAMPLED = 20  # dimensions in all, past which cutting planes take far fewer calls than sampling
MOST_CUT = 500  # dimensions in all, past which their steps take too long to be chosen unasked
LEAST_QUERIES = 12  # that a budget must buy them, beyond the calls below
CUTTING_OVERHEAD = 200  # evaluations, for the noise and the tests of convexity
LEAST_SAMPLED = 20_000  # evaluations, below which no ensemble can be cooled


def plan(game: PlacedGame, structure: Structure, options: Options, goal: Goal) -> Plan:
    limits, cost = options.limits(), structure.cost
    may_sample = limits.affordable(cost) >= LEAST_SAMPLED
    scarce = structure.bilinear is None and are_scarce(game, cost, limits)
    notes: tuple[str, ...] = ()
    if scarce and cost.is_costly and not are_scarce(game, CallCost(), limits):
        notes = (f"each point takes {cost.per_row * 1e3:.3g} ms even in a batch, so searches are sized by the clock",)
    methods = _Choice(game, structure, options, goal, may_sample).methods()
    search = (SequentialSearch if scarce else PopulationSearch)(may_sample)
    if not methods:
        return Plan((), search)
    obstacles = {method.name: limits.obstacle(method.workload(game, structure)) for method in methods}
    affordable = [method for method in methods if not obstacles[method.name]]
    first_order = Extragradient()
    if obstacles[methods[0].name] and not options.named_method and not any(each.needs.convexity for each in affordable):
        can_stand_in = isinstance(goal, SaddlePoint | OneDesign) and not (game.is_unbounded or options.verify)
        affordable[:0] = [first_order] if can_stand_in and not first_order.unfit(game, structure) else []
    skipped = itertools.takewhile(obstacles.get, obstacles)  # a later method might never have had its turn
    notes += tuple(f"method {name!r} was not begun, since {obstacles[name]}" for name in skipped)
    stages = tuple(Stage.of(method, search, options) for method in affordable or methods[:1])
    return Plan(stages, search, notes, bool(affordable), takes_incumbent=isinstance(goal, SaddlePoint | OneDesign))


@dataclass(frozen=True)
class _Choice:
    """The rules for choosing methods, with what they go by."""

    game: PlacedGame
    structure: Structure
    options: Options
    goal: Goal
    may_sample: bool

    def methods(self) -> list[Method]:
        if isinstance(self.goal, Separable):
            return self._for_batch(self.goal)
        if isinstance(self.goal, FixedPair):
            return self._for_pair(self.goal)
        if self.game.is_unbounded:
            return self._for_unbounded()
        self._check_verifiable()
        named = self.options.named_method
        methods = self._named(named) if named else self._automatic()
        if not self.options.verify:
            return methods
        if self.structure.declared or self.structure.bilinear or self._verifies_itself(methods[0]):
            return [method if method.needs.convexity else Verifying(method) for method in methods]
        self._check_branchable()
        return [Verifying(methods[0] if named else methods[-1])]

    def _fits(self, method: Method) -> bool:
        return method.unfit(self.game, self.structure) is None

    @property
    def _suits_central(self) -> bool:
        return self.structure.is_convex_concave and self._fits(Central())

    def _automatic(self) -> list[Method]:
        structure = self.structure
        wants_kernel = self.options.kernel != "auto" and self._fits(Annealed())  # whoever names one wants it used
        if not wants_kernel and self._fits(LinearProgram()):
            return [LinearProgram()]
        if not wants_kernel and structure.traced and structure.suits_interior_point:
            methods = [Central(), *self._after_central()]
            # Only a curvature that was judged at one opponent can still turn out wrong.
            return methods if all(structure.traced.always_convex) else [*methods, self._searcher(Mixed())]
        candidates = self._by_calls(wants_kernel)
        if able := [method for method in candidates if self._fits(method)]:
            return [Central(), *able] if not wants_kernel and self._may_try_newton else able
        reasons = (f"for {method.name!r}, {method.unfit(self.game, structure)}" for method in candidates[:2])
        raise ValueError(f"no method can take this game; {'; '.join(reasons)}")

    @property
    def _may_try_newton(self) -> bool:
        """A smooth graph may be convex-concave though no rule shows it. Tangent planes then bound the pair."""
        traced, game = self.structure.traced, self.game
        is_large = sum(space.size for space in game.spaces) > MOST_UNSHOWN
        if not traced or traced.obstacle or self.options.verify or game.has_module or is_large:
            return False
        has_planes = all(has_proof(space, self.structure.differentiable) for space in game.spaces)
        return has_planes and all(atom.smooth for atom in traced.atoms)

    def _by_calls(self, wants_kernel: bool) -> list[Method]:
        """Where the graph is of no use: gradient steps, then sampling, then a search that assumes no convexity."""
        if self.game.is_implicit:
            return [GrigoriadisKhachiyan()]
        if self.structure.bilinear and not self._fits(Annealed()):
            return [DoubleOracle()]
        last = [] if self.structure.bilinear else [self._searcher(Mixed())]
        if last == [Local()] and self.game.x_is_module:
            return last
        if wants_kernel:
            return [Annealed(), *last]
        cutting: list[Method] = [CuttingPlane()] if self._suits_cutting else []
        if self.may_sample and self._fits(Annealed()):
            return [Extragradient(short=True), *cutting, Annealed(), *last]
        return [Extragradient(short=not self.may_sample), *cutting, *last]

    @property
    def _suits_cutting(self) -> bool:
        """Where sampling would be expensive, and the budget allows a fair number of queries."""
        dimension, cost, limits = self.game.dimension, self.structure.cost, self.options.limits()
        is_expensive = dimension > MOST_SAMPLED or cost.is_costly or limits.evaluations < math.inf
        needed = CUTTING_OVERHEAD + LEAST_QUERIES * (1 if self.structure.differentiable else dimension + 4)
        is_apt = dimension <= MOST_CUT and not self.game.has_module and self._fits(CuttingPlane())
        return is_expensive and is_apt and limits.affordable(cost) >= needed

    def _after_central(self) -> list[Method]:
        if self.may_sample and self._fits(Annealed()):
            return [Annealed()]
        return [Extragradient()] if self.game.both_can("project") else []

    def _named(self, method: Method) -> list[Method]:
        if isinstance(method, Mixed) and isinstance(self.goal, OneDesign):  # its counterpart for one x
            method = self._searcher(method)
        if reason := method.unfit(self.game, self.structure):
            able = [other.name for other in self._automatic() if other.needs.convexity] or ["auto"]
            raise ValueError(f"method {method.name!r} cannot take this game: {reason}. Use method={able[-1]!r}")
        if isinstance(method, CuttingPlane) and self.may_sample:
            return [method, Annealed()]
        return [method, *self._after_central()] if isinstance(method, Central) else [method]

    def _searcher(self, mixed: Mixed) -> Method:
        """For a payoff that is not convex-concave."""
        if self._seeks_locally:
            return Local()
        return Exchange() if isinstance(self.goal, OneDesign) and self.game.sole_player is None else mixed

    @property
    def _seeks_locally(self) -> bool:
        game = self.game
        large = isinstance(self.goal, OneDesign) and game.spaces[0].dimension >= LEAST_LOCAL
        is_one_model = isinstance(self.goal, OneDesign) or self.structure.linear_in_y or game.sole_player is not None
        wanted = (game.x_is_module and is_one_model) or (large and (game.is_unbounded or game.sole_player is None))
        return wanted and not self.options.verify and self._fits(Local())

    def _for_unbounded(self) -> list[Method]:
        self._check_verifiable()
        if self.options.method in ("auto", "central") and self._suits_central:
            return [Central()]
        if self.options.verify:
            self._check_branchable()
        if self.options.method == "auto" and self.game.spaces[1].unbounded_coordinates is None and self._seeks_locally:
            return [Local()]
        return []

    def _for_pair(self, pair: FixedPair) -> list[Method]:
        self._check_verifiable()
        is_traced = self._suits_central and len(pair.x.weights) * len(pair.y.weights) == 1
        if self.game.is_unbounded and is_traced:
            return [MeasurePair()]
        trains = (self.game.is_unbounded or self.game.has_module) and not (is_traced or self.options.verify)
        if trains and self._fits(TrainReplies()):
            return [TrainReplies(pair.chains)]
        if self.game.is_unbounded:
            raise ValueError(
                "on an unbounded set, gap needs the payoff's gradients; and with verify=True, two points and a payoff "
                "that is read to be convex-concave. Use a Box"
            )
        if self.options.named_method and (reason := CutPair().unfit(self.game, self.structure)):
            raise ValueError(f"method 'cutting_plane' cannot take this game: {reason}. Use method='auto'")
        has_planes = all(has_proof(space, self.structure.differentiable) for space in self.game.spaces)
        if not self.options.verify:
            cuts = self.options.named_method or (not has_planes and not is_traced and self._suits_cutting)
            return [CutPair() if cuts else MeasurePair(), AuditPair(pair.chains)]
        return [MeasurePair(), VerifyPair()] if self.structure.is_convex_concave else [VerifyPair()]

    def _for_batch(self, goal: Separable) -> list[Method]:
        self._check_verifiable()
        if self._suits_central:
            return [Central()]
        if self.options.method == "auto" and not self.options.verify and self._fits(SideBySide(goal.batch)):
            return [SideBySide(goal.batch)]
        return []

    # verify=True

    def _verifies_itself(self, method: Method) -> bool:
        """Whether the method's own bounds rest on the graph alone."""
        traced = self.structure.traced
        if not (traced and traced.is_convex_concave and method.needs.convexity):
            return False
        has_planes = all(has_proof(space, self.structure.differentiable) for space in self.game.spaces)
        return not method.needs.calls or (traced.trace.plain_autograd and not traced.rounding and has_planes)

    def _check_verifiable(self) -> None:
        if self.options.verify and not (self.structure.declared or self.structure.traced):
            raise PayoffError(
                f"verify=True needs the payoff's graph, but it uses {self.structure.untraceable}; rewrite that part"
            )

        if self.options.verify and self.structure.traced and self.structure.traced.rounding == math.inf:
            raise PayoffError(
                "verify=True cannot bound the payoff's own rounding, which meets a jump, a pole or an unbounded set; "
                "compute it in float64, and use `binary_cross_entropy_with_logits` for large logits"
            )

    def _check_branchable(self) -> None:
        assert self.structure.traced
        check_branchable(self.structure.traced, self.options.distributed)
