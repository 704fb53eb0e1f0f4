"""Who depends on whom: initial state or parameter, what a particle carries, and the Markov property."""

import functools
from collections.abc import Collection
from typing import NamedTuple

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.analysis.centring import Centring, find_centring
from numpyro_smc.model.analysis.lags import count_lags
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import RANDOM, TRACED_DATA, Program, labels, named


@functools.lru_cache(maxsize=128)
def initial_sites(program: Program, override: tuple[str, ...] | None) -> tuple[str, ...]:
    """The sites before the scan that form the initial state. The other latent ones are parameters.

    Unless the user names them in `override`, they are the sites that reach the steps only through the first
    carry, and start a leaf of it that the step's own draws go on to move. Imputed sites always count.
    """
    candidates = program.names("before", "latent")
    if override is None:
        chosen = _starts_of_states(program)
    else:
        chosen = set(override)
        unknown = sorted(chosen - set(program.names("before", *RANDOM, "fixed", "observed")))
        if unknown:
            raise ModelError(
                f"initial_state names {quoted(unknown)}, but the latent sites before the scan are: "
                f"{quoted(candidates) or 'none'}."
            )
    return tuple(
        name for name in program.names("before", *RANDOM) if name in chosen or name not in candidates
    )


def _starts_of_states(program: Program) -> set[str]:
    # A path that is given counts too, so that its start is the same kind of site with and without it.
    states = program.graph.nodes(labels("value", program.names("step", "latent", "fixed")))
    moved = [leaf for leaf in program.changed if states & program.behind(program.history([("next", leaf)]))]
    read_directly = named("value", program.sources(program.results("step")))
    through_carry = named("value", program.sources(labels("init", program.changed))) - read_directly
    # The start of any other leaf is never renewed, so particles would soon all have one value of it.
    chosen = through_carry & named("value", program.sources(labels("init", moved)))
    # A parameter is drawn before the initial state, so its prior cannot read that.
    for name in program.names("before", "latent"):
        if name in through_carry and named("value", program.sources([("log_prob", name)])) & chosen:
            chosen.add(name)
    return chosen


class Structure(NamedTuple):
    """How a program splits into what differs between particles and what does not."""

    random_leaves: tuple[int, ...]  # the changing leaves of the carry that differ between particles
    shared_leaves: tuple[int, ...]  # the other changing leaves, such as a counter
    static_sites: tuple[str, ...]  # the sites that are drawn before the scan, and read directly later on
    is_memoryless: bool  # whether the new carry is a function of the step's own sites alone
    recorded: tuple[str, ...]  # if it is not, the step's deterministic sites that read the random carry
    unread_gaps: tuple[str, ...]  # imputed sites of the step on which no other density depends
    centring: Centring  # for a model written with noise: which recorded states stand in for it
    obstacle: str | None  # why there is no transition density, if there is none
    needed_leaves: tuple[int, ...]  # the random leaves that some density depends on
    num_lags: int | None  # at most how many steps' densities read a state: 1 with a transition density


@functools.lru_cache(maxsize=128)
def structure_of(program: Program, drawn: tuple[str, ...]) -> Structure:
    """The structure when the sites `drawn`, from before the scan, differ between particles."""
    varying = set(labels("value", (*drawn, *program.names("step", *RANDOM))))
    random_leaves = tuple(i for i in program.changed if program.history([("carry", i)]) & varying)
    later = program.results("step") + program.results("after") + program.proposal_results()
    read_later = named("value", program.sources(later))
    read = program.history(program.densities("step") + program.densities("after"))
    needed = sorted((named("carry", read) | named("final", read)) & set(random_leaves))
    centring = find_centring(program, needed, random_leaves)

    def reads_carry(wanted: list[Label]) -> bool:
        return not named("carry", program.sources(wanted)).isdisjoint(random_leaves)

    is_memoryless = not reads_carry(labels("next", random_leaves))
    derived = () if is_memoryless else program.names("step", "deterministic")
    held = labels("value", centring.states)
    obstacle = _missing_density(program, drawn, needed)
    recorded = [name for name in derived if name in centring.states or reads_carry([("value", name)])]
    return Structure(
        random_leaves,
        shared_leaves=tuple(i for i in program.changed if i not in random_leaves),
        static_sites=tuple(name for name in drawn if name in read_later),
        is_memoryless=is_memoryless,
        recorded=tuple(recorded),
        unread_gaps=tuple(name for name in program.names("step", "imputed") if not _is_read(program, name)),
        centring=centring,
        obstacle=obstacle or _long_memory(program, needed, random_leaves, held),
        needed_leaves=tuple(needed),
        num_lags=None if obstacle else count_lags(program, needed, held),
    )


def _is_read(program: Program, name: str) -> bool:
    """Whether the new carry, or the density of any other site, depends on a site of the step."""
    own = ("log_prob", name)
    others = [label for label in program.densities("step") + program.densities("after") if label != own]
    return ("value", name) in program.history(others + labels("next", program.changed))


def _missing_density(program: Program, drawn: Collection[str], needed: Collection[int]) -> str | None:
    """Why no number of steps' sites gives the next step a density."""
    simulated = [name for name in program.names("step") if not program[name].has_density]
    if simulated:
        return f"site {quoted(simulated)} can only be simulated. Give its distribution a `log_prob`"
    read = program.sources(program.densities("step") + program.densities("after") + labels("next", needed))
    static = [name for name in drawn if ("value", name) in read]
    if static:
        return (
            f"{quoted(static)} is drawn for each particle before the scan and read again later, so the "
            "particles are not Markov. Give it a value in params=, or treat it as a parameter"
        )
    return None


def _long_memory(
    program: Program, needed: Collection[int], random_leaves: Collection[int], held: Collection[Label]
) -> str | None:
    """What stops the leaves `needed`, which densities read, from being fixed by one step's sites."""
    for leaf in needed:
        remembered = named("carry", program.sources([("next", leaf)], held)) & set(random_leaves)
        if remembered and program.names("step", "imputed"):
            return (
                f"the gaps of site {quoted(program.names('step', 'imputed'))} are drawn as states, and "
                f"`{program.carry_names[leaf]}` remembers more than one step. {TRACED_DATA.rstrip('.')}"
            )
        if remembered:
            return (
                f"the new `{program.carry_names[leaf]}` is computed from the previous "
                f"`{program.carry_names[min(remembered)]}`, not from the step's latent sites "
                f"({quoted(program.names('step', *RANDOM))}) alone. Sample the new state itself, as in "
                "x = numpyro.sample('x', dist.Normal(f(x), s)), with noise on every part of it. Or "
                "record it, as in x = numpyro.deterministic('x', f(x) + s * noise), with as many elements "
                "of noise as of x"
            )
    return None
