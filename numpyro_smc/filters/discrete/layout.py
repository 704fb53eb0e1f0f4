"""Which joint values of the sites the forward algorithm counts, or why it cannot.

The state after a step is the values of the `kept` sites from before the scan, and those of the `carried`
sites in the last `lags` steps. They fix the carry, whatever that holds. Throughout this folder

    S  counts the joint values of the kept sites
    C  those of the carried sites in one step, and U those of the step's other sites
    R  what a step forgets: the oldest lag's C values, or at first those of the other initial sites
    M  the lags in between, C ** (lags - 1)

A step is entered in a state (S, R, M) and left in a state (S, M, C), which is the next one's (S, R, M).
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.analysis.lags import prove_lags
from numpyro_smc.model.analysis.structure import structure_of
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Mark
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, labels, named

MAX_PAIRS = 2**20  # of a state and a step's values. Each step scores them all, and a table holds them.
_MAX_GAP_VALUES = 32  # beyond this, counting every value of an observation costs more than its gaps are worth


@jax.tree_util.register_static
@dataclass(frozen=True)
class Range:
    """The integers that a site's elements can be. It is part of the graph, because it sets array sizes."""

    low: int
    high: int  # included
    is_whole: bool  # whether every element can be each of them, whatever the others are


def mark_range(mark: Mark, name: str, fn: Distribution) -> None:
    """Mark `("range", name)` if the site's support is finite and known in advance. This is a `Describer`."""
    support = layers(fn)[-1].support
    support = getattr(support, "base_constraint", support)
    if isinstance(support, type(constraints.boolean)):
        mark(("range", name), Range(0, 1, True))
    elif isinstance(support, constraints.integer_interval | constraints.multinomial):
        low = getattr(support, "lower_bound", 0)
        high = support.upper_bound
        is_known = is_concrete((low, high)) and np.size(high) > 0
        if is_known and np.isfinite(high).all() and np.isfinite(low).all():
            # A multinomial has no lower bound of its own, and its elements constrain each other.
            is_whole = hasattr(support, "lower_bound") and np.ptp(low) == np.ptp(high) == 0
            mark(("range", name), Range(int(np.min(low)), int(np.max(high)), bool(is_whole)))


class Digits(NamedTuple):
    """A site as a part of a joint value, which is numbered with one digit for each element of each site."""

    name: str
    shape: tuple[int, ...]  # of the site in one step
    low: int  # the value for which the digit 0 stands
    base: int  # the number of each element's values


SiteGroup = tuple[Digits, ...]  # sites that are counted together, the last one fastest


def digits_of(program: Program, name: str) -> Digits:
    """Return how a site that has a `Range` is counted."""
    found: Range = program.graph.type_of(("range", name))
    return Digits(name, program.graph.type_of(("value", name)).shape, found.low, found.high - found.low + 1)


def size_of(group: SiteGroup) -> int:
    """Return the number of a group's joint values."""
    return math.prod(site.base ** math.prod(site.shape) for site in group)


def values_of(group: SiteGroup) -> dict[str, np.ndarray]:
    """Return each site's part of each joint value, (size, *shape), in counting order."""
    found = {}
    number = np.arange(size_of(group))[:, None]
    for site in reversed(group):
        num_digits = math.prod(site.shape)
        place_values = site.base ** np.arange(num_digits)[::-1]
        digits = number // place_values % site.base
        found[site.name] = (site.low + digits).reshape(len(number), *site.shape)
        number = number // site.base**num_digits
    return found


class ValueLayout(NamedTuple):
    """How a model's sites and densities are arranged in tables."""

    kept: SiteGroup  # the sites before the scan that the state remembers for good
    initial: SiteGroup  # the other sites before the scan
    carried: SiteGroup  # the step's sites that reach the carry
    passing: SiteGroup  # the step's other sites
    lags: int  # the number of steps for which the carry remembers the carried sites
    pinned: tuple[str, ...]  # observations that later code reads, and whose gaps could not be counted
    gaps: tuple[str, ...]  # observations whose gaps nothing depends on
    moves: tuple[str, ...]  # the step's sites whose densities need the state in which it is entered
    emissions: tuple[str, ...]  # its other sites
    passing_in_moves: bool  # whether the moves read the passing sites, or else the emissions do
    states_vary: bool  # whether the carry that a state stands for changes with time
    moves_vary: bool  # whether the table of moves does

    @property
    def shape(self) -> tuple[int, int, int]:
        """The sizes (S, C, M)."""
        num_carried = size_of(self.carried)
        return size_of(self.kept), num_carried, num_carried ** max(self.lags - 1, 0)


def layout_of(model: StateSpace) -> ValueLayout:
    """Return the layout of a model whose parameters have values, or raise a `ModelError` if it has none."""
    layout = _layout(model.program, model.drawn)
    carried = tuple(site.name for site in layout.carried)
    lags = prove_lags(model.program, model.structure.random_leaves, carried, model.constants)
    if lags is None:
        raise ModelError(
            "The carry is computed from its own earlier values, so it may depend on the whole history of "
            f"{quoted(carried)}, which DiscreteFilter cannot count. Sample the new state itself, as in "
            "s = numpyro.sample('s', dist.Categorical(moves[s])), or use smc.SIR."
        )
    layout = layout._replace(lags=lags)
    _check_size(layout)
    return layout


@functools.lru_cache(maxsize=128)
def _layout(program: Program, drawn: tuple[str, ...]) -> ValueLayout:
    """Return the layout without its lags, whose count may need the indices by which a buffer is shifted."""
    structure = structure_of(program, drawn)
    leaves = structure.random_leaves
    gaps = structure.unread_gaps
    digits = {name: _digits(program, name) for name in (*drawn, *program.names("step", *RANDOM))}
    pinned = tuple(name for name, site in digits.items() if site is None and name not in gaps)
    counted = {name: site for name, site in digits.items() if site is not None and name not in gaps}
    in_step = [name for name in counted if name not in drawn]

    def group(names: Iterable[str], without: Iterable[str] = ()) -> SiteGroup:
        return tuple(site for name, site in counted.items() if name in names and name not in without)

    def reads(wanted: Iterable[Label], sources: Iterable[Label]) -> bool:
        return not program.behind(wanted).isdisjoint(program.graph.nodes(sources))

    # Sort the sites by whether the carry remembers them.
    following = program.sources(labels("next", leaves))
    remembered = labels("init", named("carry", following) & set(leaves))
    kept = {*structure.static_sites, *named("value", program.sources(remembered))} & set(drawn)
    carried = named("value", following) & set(in_step)
    passing = labels("value", set(in_step) - carried)

    def density(name: str) -> list[Label]:
        return [("log_prob" if name in counted else "log_weight", name)]

    # Sort the densities. The passing sites are summed out of one table, so all that read them must share it.
    scored = program.names("step", "latent", *SCORED)
    past = labels("carry", leaves) + labels("value", structure.static_sites)
    moves = [name for name in scored if reads(density(name), past)]
    passing_in_moves = any(reads(density(name), passing) for name in moves)
    if passing_in_moves:
        moves = [name for name in scored if name in moves or reads(density(name), passing)]

    # Find what changes with time.
    clocks = [("time", 0), *labels("carry", structure.shared_leaves), *labels("value", pinned)]
    states_vary = not structure.is_memoryless or reads(labels("next", leaves), clocks)
    moves_read_time = any(program[name].kind == "imputed" or reads(density(name), clocks) for name in moves)
    return ValueLayout(
        kept=group(kept),
        initial=group(drawn, kept),
        carried=group(carried),
        passing=group(in_step, carried),
        lags=0,
        pinned=pinned,
        gaps=gaps,
        moves=tuple(moves),
        emissions=tuple(name for name in scored if name not in moves),
        passing_in_moves=passing_in_moves,
        states_vary=states_vary,
        moves_vary=states_vary or moves_read_time,
    )


def _digits(program: Program, name: str) -> Digits | None:
    """Return how a site is counted, or None for an observation with too many values. Raise for a state."""
    site = program[name]
    graph = program.graph
    found: Range | None = graph.type_of(("range", name)) if ("range", name) in graph else None
    digits = None if found is None else digits_of(program, name)
    if site.kind == "imputed":
        is_affordable = digits is not None and size_of((digits,)) <= _MAX_GAP_VALUES
        return digits if is_affordable else None
    if not site.is_discrete:
        raise ModelError(
            f"DiscreteFilter sums over the states' values, but site {name!r} is continuous. Use smc.SIR or "
            "smc.RaoBlackwellizedPF. A site before the scan can also be made a parameter, by leaving it out "
            "of initial_state=[...]."
        )
    if found is None:
        raise ModelError(
            f"DiscreteFilter sums over the states' values, but site {name!r} has no largest value that is "
            "known in advance. Give its bounds as Python or NumPy numbers, write it as a Categorical over "
            "all the values that it can reach, or use smc.SIR."
        )
    if not site.has_density:
        raise ModelError(f"Site {name!r} can only be simulated. Give it a `log_prob`, or use smc.SIR.")
    if site.is_weighted and not found.is_whole:
        raise ModelError(
            f"Site {name!r} is masked or scaled, and its elements have different supports, so it is not "
            "clear which values count. Write each element as a site of its own."
        )
    return digits


def _check_size(layout: ValueLayout) -> None:
    """Raise if a step has more than `MAX_PAIRS` combinations to score: S R M C U."""
    kept, carried, middle = layout.shape
    forgotten = max(carried, size_of(layout.initial))
    sites = (*layout.kept, *layout.initial, *layout.carried, *layout.passing)
    pairs = kept * forgotten * middle * carried * size_of(layout.passing)
    if pairs > MAX_PAIRS:
        raise ModelError(
            f"The sites {quoted(site.name for site in sites)} have too many joint values for DiscreteFilter: "
            f"each step would score about 10^{math.log10(pairs):.0f} combinations, and the limit is "
            f"{MAX_PAIRS:,}. Use smc.SIR."
        )
