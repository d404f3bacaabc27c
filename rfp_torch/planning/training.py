"""Which games are trained by stochastic gradients, and which are analysed.

Analysis calls the payoff in float64 and on many points at once, so it can show convexity and reach a fine gap. It needs
a payoff that repeats. Training calls it as the user's own loop would, and so takes whatever has a gradient.
"""

from samplers.core.errors import PayoffError, RandomFunction

from ..analysis.structure import Structure
from ..games.game import BareModule
from ..games.placed import PlacedGame
from ..methods.population.learning import AuditLearners, Population
from ..oracles.learners import spectral_norms
from ..oracles.stochastic import StochasticOracle
from ..responses.sequential import SequentialSearch
from .goals import FixedPair, Goal, OneDesign, SaddlePoint
from .options import Options
from .plan import Plan, Stage

MOST_ANALYSED = 20_000  # weights of a bare module, past which calls in float64 cost more than their precision is worth
MOST_SEARCHED = 100  # dimensions in all, up to which bounded weights are searched as any other set is


def may_train(game: PlacedGame, options: Options, goal: Goal) -> bool:
    is_wanted = isinstance(goal, OneDesign | FixedPair) or (isinstance(goal, SaddlePoint) and goal.may_train)
    is_free = isinstance(options.named_method, Population | None) and options.kernel == "auto" and not options.verify
    return is_wanted and is_free and not (game.is_declared or game.is_truncated) and game.both_can("inside")


def must_train(game: PlacedGame, options: Options, goal: Goal) -> bool:
    """Say whether only training can take the call, and refuse one that also rules training out."""
    contexts = [space.point_context() for space in (game.given.X, game.given.Y)]
    if options.batches is not None:
        cause = "`batches`"
    elif isinstance(options.named_method, Population):
        cause = "method 'population'"
    elif any(context and spectral_norms(context.module) for context in contexts):
        cause = "a spectral norm, whose power iteration must follow the weights,"
    else:
        return False
    if not may_train(game, options, goal):
        raise ValueError(
            f"{cause} needs `solve`, `minimax`, `minimize` or `gap`, with a payoff that is a function and sets that "
            "have a membership test. Leave out `verify`, `kernel` and any other method than 'population'"
        )
    return True


def prefers_training(game: PlacedGame, options: Options, goal: Goal) -> bool:
    """A bare module is trained, unless its first calls show that it is better analysed."""
    return _has_bare_module(game) and not isinstance(goal, FixedPair) and may_train(game, options, goal)


def is_better_analysed(oracle: StochasticOracle) -> bool:
    """That is a small model with a payoff that repeats, alone or against weights or multipliers."""
    game = oracle.game
    is_weighed = game.x_is_module and (game.sole_player == 0 or oracle.is_linear[1])
    return is_weighed and game.dimension <= MOST_ANALYSED and not (oracle.is_random or oracle.reads_originals)


def turns_to_training(game: PlacedGame, structure: Structure, options: Options, goal: Goal) -> bool:
    """Say whether analysis has found a game of weights that needs a mixture, or has a module on each side."""
    if structure.is_convex_concave or not structure.differentiable or not may_train(game, options, goal):
        return False
    if isinstance(goal, FixedPair) or not game.has_module or game.sole_player is not None:
        return False
    is_searched = not game.is_unbounded and game.dimension <= MOST_SEARCHED
    return not is_searched and (game.y_is_module or (isinstance(goal, SaddlePoint) and not structure.linear_in_y))


def survives(error: PayoffError, oracle: StochasticOracle) -> bool:
    """Say whether training can take a payoff that analysis refused, as it can a random one or a gradient penalty.

    Any other refusal of `Parameters` stands, since it may be of a weight that a working copy would miss in silence.
    """
    is_known = isinstance(error, RandomFunction) or oracle.takes_gradients or _has_bare_module(oracle.game)
    return is_known and is_trainable(oracle)


def is_trainable(oracle: StochasticOracle) -> bool:
    return all(reached or not space.dimension for reached, space in zip(oracle.has_gradients, oracle.game.spaces))


def _has_bare_module(game: PlacedGame) -> bool:
    return isinstance(game.given.X, BareModule) or isinstance(game.given.Y, BareModule)


def training_plan(options: Options, goal: Goal) -> Plan:
    method = options.named_method or Population()
    assert isinstance(method, Population)
    method = AuditLearners(method.respond, method.optimizer) if isinstance(goal, FixedPair) else method
    search = SequentialSearch(may_sample=False)
    return Plan((Stage.of(method, search, options),), search, takes_incumbent=False)
