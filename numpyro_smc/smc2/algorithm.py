"""`SMC2`: its options, reading each chunk of data, and growing the filters."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, random
from jax.sharding import Mesh
from tqdm.auto import tqdm

from numpyro_smc.choosing.auto_filter import Auto, AutoFilter
from numpyro_smc.choosing.candidates import handler_for
from numpyro_smc.choosing.rules import Needs, choose, is_online
from numpyro_smc.errors import ModelError, is_concrete, positive_count, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm, check_unbiased
from numpyro_smc.filters.handler import Filter, check_key, checked_filter, on_model, read_continued
from numpyro_smc.filters.origin import Arguments, Origin
from numpyro_smc.model.resuming.ending import Ending, ending_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import SCORED
from numpyro_smc.particles.sharding import particle_mesh
from numpyro_smc.particles.sizing import GROWTH
from numpyro_smc.particles.streams import for_mesh
from numpyro_smc.smc2.cloud import ParameterCloud, TooNoisy
from numpyro_smc.smc2.filters import Chunk, Filters
from numpyro_smc.smc2.result import Checkpoint, CloudHistory, SMC2Result, checkpoint_of

_QUIET_SECONDS = 3.0  # A progress bar appears only after so long.
_LEAST_CLOUD = 8  # Proposals are fitted to the parameter particles, so there must be at least so many.
_LEAST_PARTICLES = 64  # A filter that is chosen starts with at least so many, and grows if it must.


class SMC2:
    """Computes the evidence of a model, and its parameters' posterior as the data arrive.

    Each of N parameter particles has a filter, and is weighed by that filter's likelihood of every new row.
    When half the effective size is lost, if need be part of the way through a row, the particles are
    resampled and moved by PMMH over all data so far. If a filter's noise stalls those moves, the run begins
    again with larger filters. The result is exact as N grows, for filters of any size.

    :param model: a NumPyro function of a time series, or with `multi_target`. Its priors must be proper.
    :param num_particles: N, the number of parameter particles.
    :param filter: an exact filter, an unbiased particle filter or `RBMCDA`, with no model. By default it is
        chosen as by `AutoFilter`, among those that run online.
    :param params: values for sites that should not be inferred.
    :param initial_state: as for `SIR`. The other latent sites before the scan are the parameters.
    :param max_filter_particles: the size beyond which a filter does not grow.
    :param mesh: devices over which the parameter particles are spread. By default the filter's, if any.
    :param progress_bar: whether a run that lasts more than a few seconds shows its progress.

    Reference: Chopin, Jacob and Papaspiliopoulos, SMC^2: An Efficient Algorithm for Sequential Analysis of
    State Space Models.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int,
        filter: Filter | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        max_filter_particles: int = 4096,
        mesh: Mesh | None = None,
        progress_bar: bool = True,
    ) -> None:
        filter = checked_filter(model, filter, "SMC2")
        if filter is not None:
            check_unbiased(filter.algorithm, "SMC2")
            if filter.algorithm.capabilities.is_conditional:
                raise ValueError("SMC2 needs an unbiased likelihood, which ConditionalPF lacks. Use smc.SIR.")
        self.num_particles = positive_count("num_particles", num_particles)
        if self.num_particles < _LEAST_CLOUD:
            raise ValueError(
                f"SMC2 fits its proposals to the cloud, so it needs num_particles of at least {_LEAST_CLOUD}."
            )
        self.model = model
        self.filter = filter
        self.params = params
        self.initial_state = initial_state
        self.max_filter_particles = positive_count("max_filter_particles", max_filter_particles)
        self.mesh = mesh or getattr(filter, "mesh", None)
        self.progress_bar = progress_bar
        particle_mesh(self.mesh, self.num_particles)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> SMC2Result:
        """Go through the rows of `model(*args, **kwargs)`, and return the evidence with the posterior."""
        check_key(rng_key, "SMC2")
        arguments = _copied((args, kwargs), rng_key)
        pf = self._filter(None)
        chosen = None
        if isinstance(pf.algorithm, Auto):
            model = self._first_model(pf, arguments)
            needs = Needs(_LEAST_PARTICLES, pf.algorithm.size, is_online)
            chosen = choose(model, needs, model.free_parameters).algorithm
            pf = self._filter(chosen)
            if chosen.size:
                pf = _resized(pf, min(chosen.size, self.max_filter_particles))
        model = self._first_model(pf, arguments)
        cause = pf.algorithm.approximation(model.outline)
        if cause:
            warn(f"The evidence will be approximate, because {cause}. A particle filter makes it exact.")
        return self._result(pf, chosen, rng_key, (Chunk(arguments, model),), earlier=None, ending=None)

    def resume(self, result: SMC2Result, rng_key: Array, *args: Any, **kwargs: Any) -> SMC2Result:
        """Continue from `result`, which may have been pickled, over new rows only, as a filter does.

        A result keeps all the data, because every move goes over it again.
        """
        if not isinstance(result, SMC2Result):
            raise TypeError("The first argument of resume is SMC2's earlier result, and the second a key.")
        check_key(rng_key, "resume, after the result,")
        checkpoint = checkpoint_of(result)
        arguments = _copied((args, kwargs), rng_key)
        pf = self._filter(checkpoint.chosen)
        chunks = list(checkpoint.chunks)
        if pf.algorithm.size and checkpoint.filter_particles:
            pf = _resized(pf, checkpoint.filter_particles)
        if (pf.algorithm.name, self.num_particles) != (checkpoint.filter_name, len(result.log_weights)):
            raise ValueError(f"resume needs the settings that gave the result: {result.describe()}.")
        sites = checkpoint.ending.sites
        late = sites.names("after", *SCORED)
        if sites.names("step") and late:
            raise ModelError(
                f"Site {quoted(late)} is observed after the scan, and has weighed the particles, so SMC2 "
                "cannot resume. Move it before the scan or into the step, or call `run` on all the data."
            )
        if chunks[0].model is None:
            # A pickle has kept only the arguments, so each chunk's model is read again.
            model = self._first_model(pf, chunks[0].arguments)
            names = model.free_parameters
            whole = model.given(checkpoint.ending.params)
            chunks[0] = replace(chunks[0], model=model)
            for number, chunk in enumerate(chunks[1:], 1):
                whole = self._continued(pf, ending_of(whole), None, chunk.arguments)
                chunks[number] = replace(chunk, model=_without(whole, names))
        one = jax.tree.map(lambda leaf: leaf[0], checkpoint.cloud.states.inner)
        whole = self._continued(pf, checkpoint.ending, one, arguments)
        chunks.append(Chunk(arguments, _without(whole, tuple(result.params))))
        return self._result(pf, checkpoint.chosen, rng_key, tuple(chunks), checkpoint, ending_of(whole))

    def _filter(self, chosen: Algorithm | None) -> Filter:
        """Return the filter on the model, with the `chosen` algorithm if the user left the choice open."""
        pf = on_model(self.filter or AutoFilter(), self.model, self.params, self.initial_state)
        if chosen is not None and isinstance(pf.algorithm, Auto):
            return handler_for(chosen, pf)
        # The devices share the parameter particles instead.
        has_mesh = pf.algorithm.options().get("mesh") is not None
        return pf.replace(algorithm=pf.algorithm.with_options(mesh=None)) if has_mesh else pf

    def _first_model(self, pf: Filter, arguments: Arguments) -> StateSpace:
        """Read the model of the first chunk, and raise unless its parameters have proper priors."""
        with for_mesh(self.mesh):
            model = pf.read(*arguments)
        model.check_parameters_precede_state()
        model.check_discrete_parameters()
        for name in model.free_parameters:
            if ("draw", name) not in model.program.graph or model.program[name].is_weighted:
                raise ModelError(
                    f"The prior of {name!r} is improper, masked or scaled, so the model has no evidence. "
                    "Give it a proper prior, or a value in params=."
                )
        pf.algorithm.check(model.outline)
        return model

    def _continued(self, pf: Filter, earlier: Ending, state: Any, arguments: Arguments) -> StateSpace:
        """Read the model of a later chunk, given how the one before ended and one filter's `state` there."""
        with for_mesh(self.mesh):
            return read_continued(pf, earlier, state, *arguments)[0]

    def _result(
        self,
        pf: Filter,
        chosen: Algorithm | None,
        key: Array,
        chunks: tuple[Chunk, ...],
        earlier: Checkpoint | None,
        ending: Ending | None,
    ) -> SMC2Result:
        """Take the cloud through the last chunk, starting afresh whenever the filters must grow.

        :param earlier: the checkpoint of the result that is resumed, if any.
        :param ending: how the last chunk ends, if it has been read with values for the parameters.
        """
        models: list[Any] = [chunk.model for chunk in chunks]
        if not models[-1].program.num_steps:
            raise ValueError("SMC2 got no rows. Pass at least one.")
        first = sum(model.program.num_steps for model in models[:-1])
        rng = np.random.default_rng([first, *np.asarray(random.bits(key, (4,)))])
        saved = None if earlier is None else earlier.cloud
        mesh = particle_mesh(self.mesh, self.num_particles)
        while True:
            size = pf.algorithm.size or 0
            filters = Filters(pf.algorithm, models, mesh, rng)
            can_grow = 0 < size < self.max_filter_particles
            cloud = ParameterCloud(filters, self.num_particles, can_grow, saved, first if saved else 0)
            try:
                terms, rates, history = self._follow(cloud, first)
                break
            except TooNoisy as noisy:
                # Exchanging the filters in mid-run would weigh by the very noise that is too large.
                (growth,) = noisy.args
                pf = _resized(pf, min(size * growth, self.max_filter_particles))
                saved = None
        cloud.check_rounding()
        is_capped = size > 0 and not can_grow
        remedy = "Raise max_filter_particles, or give the filter a proposal. " if is_capped else ""
        if cloud.has_collapsed:
            raise ModelError(
                "SMC2's moves failed, so its parameter particles became copies of a few, which give neither "
                f"the evidence nor the posterior. {remedy}Raise num_particles, or use smc.PMMH."
            )
        if not cloud.has_mixed:
            warn(
                "Some of SMC2's moves hardly changed the cloud, so the evidence and the posterior may be "
                f"far off. {remedy}If the posterior has several modes or many parameters, raise "
                "num_particles and compare several keys."
            )
        params = {name: cloud.particles.params[name] for name in models[0].free_parameters}
        likely = {name: values[cloud.log_weights.argmax()] for name, values in params.items()}
        return SMC2Result(
            log_evidence=float(cloud.log_evidence),
            step_log_evidence=terms,
            params=params,
            log_weights=cloud.log_weights,
            accept_prob=rates,
            _checkpoint=Checkpoint(
                chunks,
                ending or ending_of(models[0].given(likely)),
                cloud.saved(),
                pf.algorithm.name,
                pf.algorithm.size,
                chosen,
            ),
            _history=history,
            _model=models[-1],
            _origin=Origin(self.model, pf, None if earlier else chunks[0].arguments),
            _angles=models[0].program.angles,
        )

    def _follow(self, cloud: ParameterCloud, first: int) -> tuple[np.ndarray, np.ndarray, CloudHistory]:
        """Take the cloud through all remaining steps, and keep the figures of those from `first` on.

        :return: each step's log-evidence (T,), its acceptance rate (T,), and the history of the cloud.
        """
        terms = []
        rates = []
        clouds: list[dict[str, np.ndarray]] = []  # The distinct values that the particles have had.
        epochs = []
        log_weights = []
        steps = range(cloud.time, cloud.filters.offsets[-1])
        with tqdm(steps, "SMC2", delay=_QUIET_SECONDS, disable=not self.progress_bar) as bar:
            for time in bar:
                before = cloud.log_evidence
                cloud.accept_prob = np.nan
                cloud.advance()
                if cloud.log_evidence == -np.inf and cloud.can_grow:
                    raise TooNoisy(GROWTH)
                if cloud.log_evidence == -np.inf:
                    raise ModelError(
                        f"SMC2 found row {time} impossible for every particle. Check that row and the "
                        "priors, or use more particles. A filter's `run`, given params, names the site."
                    )
                if time >= first:
                    if not clouds or cloud.particles.params is not clouds[-1]:
                        clouds.append(cloud.particles.params)
                    terms.append(cloud.log_evidence - before)
                    rates.append(cloud.accept_prob)
                    epochs.append(len(clouds) - 1)
                    log_weights.append(np.float32(cloud.log_weights))
                bar.set_postfix(log_evidence=f"{cloud.log_evidence:.2f}", refresh=False)
        params = jax.tree.map(lambda *values: np.stack(values), *clouds)
        return (
            np.array(terms),
            np.array(rates),
            CloudHistory(params, np.array(epochs), np.array(log_weights)),
        )


def _without(model: StateSpace, parameters: tuple[str, ...]) -> StateSpace:
    """Return a continued model without the values that it was read with, or what followed from them."""
    params = {name: value for name, value in model.params.items() if name not in parameters}
    return replace(model, params=params, entry={})


def _resized(pf: Filter, size: int) -> Filter:
    return pf.replace(algorithm=pf.algorithm.with_options(num_particles=size))


def _copied(arguments: Arguments, key: Array) -> Arguments:
    """Copy the arguments, because the result keeps them, and the caller may well refill one array."""
    if not is_concrete((arguments, key)):
        raise TypeError("SMC2 iterates in Python, so it cannot run under jit or vmap.")
    return jax.tree.map(lambda leaf: leaf.copy() if hasattr(leaf, "__array__") else leaf, arguments)
