"""Filters the parameters in the classical way, as a part of the state."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array, random

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.online.artificial_dynamics import start_of, with_artificial_dynamics
from numpyro_smc.filters.online.rejuvenation import Rejuvenating, check_can_learn, learning_capabilities
from numpyro_smc.filters.particle.algorithm import (
    MIN_PARTICLES_FOR_PATHS,
    Earlier,
    ImportanceSampling,
    ParticleAlgorithm,
)
from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.resuming.outline import rows_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.identity import SameObject
from numpyro_smc.model.tracing.program import Describer, labels
from numpyro_smc.particles.feynman_kac import FeynmanKac, copies
from numpyro_smc.particles.resampling import resample
from numpyro_smc.particles.weights import normalize
from numpyro_smc.proposals import Proposal


@dataclass(frozen=True, kw_only=True)
class Augmented(ParticleAlgorithm):
    """The algorithm of `AugmentedPF`. It has no walk, because the handler writes that into the model."""

    name = "AugmentedPF"
    capabilities = learning_capabilities("makes the parameters a part of the state")
    resample_separately: bool = False

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        kind = _SeparateResampler if self.resample_separately else ImportanceSampler
        return kind(model, self, reference)

    def for_paths(self) -> Algorithm:
        if self.resample_separately:
            return ImportanceSampling(num_particles=MIN_PARTICLES_FOR_PATHS, proposal=self.proposal)
        return super().for_paths()

    def _run(
        self, model: StateSpace, rng_key: Array, reference: Sites | None, earlier: Earlier | None
    ) -> ParticleRun:
        obstacle = "its parameters are resampled separately, so the particles form no paths"
        filtered = super()._run(model, rng_key, reference, earlier)
        return replace(filtered, obstacle=obstacle if self.resample_separately else None)


class AugmentedPF(Filter):
    """Particle filter on the state augmented by the parameters, which take an artificial random walk.

    A parameter `phi` without a value becomes an initial state `phi_0`, with its prior, and a site `phi` of
    the step, on a Gaussian walk in unconstrained space. The result is that of `SIR` on this other model, so
    smoothers and MAP estimates apply. The walk keeps the particles diverse, but forgets old data: the
    spread of `particles["phi"]`, (T, N, ...), is wider than the posterior's.

    :param scale: the standard deviation of a step of the walk: a number, or `{site: number or array}` for
        every parameter. With 0 a parameter has no dynamics, which is exact, but leaves it only the values
        that were first drawn, and ever fewer of them.
    :param decay: the scale at step t = 1, 2, ... is `scale * t ** -decay`. With 0.5 the variance falls
        as 1/t.
    :param resample_separately: with `scale=0`, whether each parameter draws ancestors of its own when the
        cloud is resampled. This heuristic makes new combinations, but loses all dependence between them
        and on the state.

    The other options are those of `SIR`, except `mesh`. With a walk, `proposal` must be one of
    `smc.proposals`.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, sections 5.2 and 5.3.
    """

    # The function with the walk, and what it was made from. It is kept, because a result's structure has it.
    _rewritten: tuple[Any, Any] = None, None

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        scale: float | Mapping[str, Any],
        decay: float = 0.0,
        resample_separately: bool = False,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        algorithm = Augmented(
            num_particles=num_particles,
            resample_separately=bool(resample_separately),
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)
        scales = list(scale.values()) if isinstance(scale, Mapping) else [scale]
        is_valid = is_concrete(scales) and all(
            np.all(np.isfinite(one) & (np.asarray(one) >= 0)) for one in scales
        )
        if not is_valid:
            raise ValueError(f"scale must hold finite standard deviations, not {scale}.")
        if not decay >= 0:
            raise ValueError(f"decay must be at least 0, not {decay}.")
        if any(np.any(one) for one in scales):
            if resample_separately:
                raise ValueError("resample_separately is for parameters without dynamics. Set scale=0.")
            if callable(self.proposal):
                raise ValueError("The walk changes the carry, so proposal must be one of smc.proposals.")
        self.scale = dict(scale) if isinstance(scale, Mapping) else scale
        self.decay = float(decay)

    def read(
        self, args: Any, kwargs: Any, describers: Iterable[Describer] = (), **options: Any
    ) -> StateSpace:
        plain = super().read(args, kwargs, describers, **options)
        self.algorithm.check(plain)
        check_can_learn(plain, "AugmentedPF")
        scales = self._scales(plain)
        source = SameObject(self.fn), SameObject(self.scale), self.decay, tuple(scales), plain.program.changed
        earlier_source, _ = self._rewritten
        if source != earlier_source:
            dynamic = functools.partial(
                with_artificial_dynamics, self.fn, scales, self.decay, plain.program.changed
            )
            self._rewritten = source, dynamic if scales else self.fn
        if not scales:
            return plain
        rewritten = self.replace(fn=self._function(), initial_state=(*plain.initial, *map(start_of, scales)))
        return Filter.read(rewritten, args, kwargs, describers, **options)

    def _function(self) -> Callable[..., Any]:
        _, function = self._rewritten
        return function

    def _scales(self, model: StateSpace) -> dict[str, Any]:
        """Return the scales of the parameters that walk."""
        names = model.free_parameters
        graph = model.program.graph
        scales = self.scale if isinstance(self.scale, dict) else dict.fromkeys(names, self.scale)
        if set(scales) != set(names):
            raise ModelError(f"scale names {quoted(scales)}, but the free parameters are {quoted(names)}.")
        scales = {name: scale for name, scale in scales.items() if np.any(scale)}
        dynamic = graph.nodes(labels("value", scales))
        inputs = graph.upstream(set(rows_of(graph).values()), set())
        for name in names:
            if graph.upstream(graph.nodes([("support", name)]), set()) & dynamic:
                problem = "has bounds that depend on a parameter on a random walk. Write it with fixed bounds"
            elif name in scales and inputs & graph.nodes([("value", name)]):
                problem = "enters the scan's inputs, where it cannot walk. Move that code into the step"
            elif name in scales and start_of(name) in model.program.names():
                problem = f"needs the name {start_of(name)!r} for its first value. Rename that site"
            else:
                continue
            raise ModelError(f"Parameter {name!r} {problem}.")
        return scales


class _SeparateResampler(Rejuvenating):
    """Draws ancestors for each parameter on its own."""

    def rejuvenate(self, key: Array, state: State, log_weights: Array, ancestors: Array) -> State:
        names = self.model.free_parameters
        offspring = normalize(log_weights).offspring
        own = {}
        for name, (draw_key, order_key) in zip(names, random.split(key, (len(names), 2)), strict=True):
            # The ancestors are shuffled, so that their order does not tie the parameters together.
            own_ancestors = random.permutation(order_key, resample(draw_key, offspring, "multinomial"))
            own[name] = state.static[name][own_ancestors]
        state = copies(state, ancestors)
        return state._replace(static={**state.static, **own})
