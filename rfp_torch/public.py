"""The public names, listed once. Importing this loads torch, so the package does so on first use."""

from samplers import (
    HMC as HMC,
    NUTS as NUTS,
    Ball as Ball,
    Box as Box,
    CappedSimplex as CappedSimplex,
    ConvexSet as ConvexSet,
    DivergenceBall as DivergenceBall,
    Ellipsoid as Ellipsoid,
    EmptySetError as EmptySetError,
    Intersection as Intersection,
    LinearOracle as LinearOracle,
    MembershipOracle as MembershipOracle,
    Orthant as Orthant,
    Parameters as Parameters,
    PayoffError as PayoffError,
    Polymatroid as Polymatroid,
    Polytope as Polytope,
    Product as Product,
    Reals as Reals,
    Simplex as Simplex,
    Spectraplex as Spectraplex,
    Sublevel as Sublevel,
    UnboundedSetError as UnboundedSetError,
)

from .api.adversary import Adversary as Adversary
from .api.equilibrium import equilibrium as equilibrium
from .api.gap import gap as gap
from .api.minimax import minimax as minimax
from .api.minimize import minimize as minimize
from .api.solve import solve as solve
from .api.solve_many import solve_many as solve_many
from .api.value import value as value
from .api.worst_case import worst_case as worst_case
from .applications.cover.submodular import submodular_cover as submodular_cover
from .applications.matching.popular import popular_matching as popular_matching
from .applications.matrix import matrix_game as matrix_game
from .formats.errors import FormatError as FormatError
from .formats.tables.reader import read_table as read_table
from .games.expected import ExpectedPayoff as ExpectedPayoff
from .games.game import Game as Game
from .games.payoffs import Bilinear as Bilinear, ImplicitMatrix as ImplicitMatrix
from .methods.annealed.method import Annealed as Annealed
from .methods.population.learning import Population as Population
from .methods.population.mixed import Mixed as Mixed
from .methods.randomized import Randomized as Randomized
from .results.bounds import Bounds as Bounds, Certificate as Certificate, Violation as Violation
from .results.solution import Record as Record, Solution as Solution, load as load
from .results.status import ConvergenceWarning as ConvergenceWarning, Status as Status
from .results.strategy import Strategy as Strategy
