"""Records one site in the graph: its draw, its value and its density."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.model.distributions import densities, marginals, samplers
from numpyro_smc.model.distributions.layers import is_factor, is_masked, layers
from numpyro_smc.model.distributions.masking import normalised
from numpyro_smc.model.distributions.parts import parts_of
from numpyro_smc.model.distributions.placement import without_affine_transforms
from numpyro_smc.model.distributions.supports import (
    is_valid_draw,
    log_edge_mass,
    with_any_bounds,
    with_safe_truncation,
)
from numpyro_smc.model.tracing.data import as_array, as_numbers
from numpyro_smc.model.tracing.graph import Mark
from numpyro_smc.model.tracing.program import TRACED_DATA, Describer, Kind, Site, Stage
from numpyro_smc.model.tracing.tracking_site import TrackingSite, check_latent_site_may_follow
from numpyro_smc.particles.streams import draw_with

Message = dict[str, Any]  # what NumPyro passes to its handlers for one site
NORMALISER = " (masked)"  # ends the name of the factor that goes with a masked discrete site


@dataclass
class SiteRecorder:
    """Turns NumPyro's messages into labelled values; `program` lists the labels."""

    mark: Mark
    complete: Collection[str]  # observed sites in which NaN does not mean missing
    imputed: Collection[str]  # observed sites whose gaps are drawn
    describers: Sequence[Describer] = ()
    sites: dict[str, Site] = field(default_factory=dict)  # those recorded so far, in their order
    messages: dict[str, Message] = field(default_factory=dict)  # the message of each
    tracking: Any = None  # the facts of a `multi_target`, once its measurements are recorded

    def record(self, msg: Message, stage: Stage) -> Any:
        """Record a `sample`, `param` or `deterministic` message, and return the site's value."""
        name = msg["name"]
        if name in self.sites:
            if msg["type"] == "param":
                return self.messages[name]["value"]
            raise ModelError(f"The site name {name!r} is used twice. Give each site a name of its own.")
        self.messages[name] = msg
        if msg["type"] == "deterministic":
            self._describe(msg, stage, "deterministic")
            self.mark(("value", name), msg["value"], in_place=stage == "step")
            return msg["value"]
        if msg["type"] == "param":
            return self._param(msg)
        if isinstance(layers(msg["fn"])[-1], TrackingSite):
            return self._tracking_site(msg, stage)
        msg["fn"] = with_safe_truncation(without_affine_transforms(msg["fn"]))
        if msg["is_observed"]:
            return self._observed(msg, stage)
        if msg["value"] is not None:
            self._describe(msg, stage, "fixed")
            return self.mark(("value", name), _shaped_like_site(msg))
        if isinstance(msg["fn"], dist.Delta) and _is_zero(msg["fn"].log_density):
            self._describe(msg, stage, "deterministic")
            return self.mark(("value", name), msg["fn"].v)
        return self._latent(msg, stage)

    def _param(self, msg: Message) -> Any:
        """A `numpyro.param` counts as a fixed site before the scan, wherever it is written."""
        name = msg["name"]
        self._describe(msg, "before", "fixed")
        value = msg["value"]
        if value is None:
            self._mark_support(name, msg["kwargs"].get("constraint", constraints.real))
            value = handlers.seed(msg["fn"], 0)(*msg["args"])
        return self.mark(("value", name), value)

    def _describe(self, msg: Message, stage: Stage, kind: Kind, **fields: Any) -> None:
        """Add the `Site`, with these and its other fields, and the labels that describe its distribution."""
        name = msg["name"]
        event_dim = msg["fn"].event_dim if msg["type"] == "sample" else 0
        plates = tuple((frame.dim - event_dim, frame.name, frame.size) for frame in msg["cond_indep_stack"])
        if kind in ("latent", "observed", "imputed"):
            if not is_factor(msg["fn"]):
                base = layers(msg["fn"])[-1]
                fields["family"] = type(base).__name__
                fields["is_circular"] = densities.is_circular(base)
                for describe in self.describers:
                    # For some moments that do not exist, NumPyro divides a Python float by 0.
                    with contextlib.suppress(ZeroDivisionError):
                        describe(self.mark, name, _as_wide_as_value(msg))
            parts = parts_of(_as_wide_as_value(msg), msg["scale"] if _is_scaled(msg) else None)
            if parts:
                self.mark(("parts", name), parts, in_place=True)
        fields["event_dims"] = tuple(msg.get("infer", {}).get("event_dims", ()))
        self.sites[name] = Site(name, stage, kind, plates, **fields)

    def _mark_support(self, name: str, constraint: constraints.Constraint) -> None:
        # A constraint of the user's own need not be a pytree.
        with contextlib.suppress(NotImplementedError):
            self.mark(("support", name), with_any_bounds(constraint))

    def _tracking_site(self, msg: Message, stage: Stage) -> Array:
        site = layers(msg["fn"])[-1]
        site.check_use(msg, stage, is_weighted(msg))
        if site.kind == "measurements":
            self.tracking = site.record(self.mark, msg["value"])
        self._describe(msg, "step", site.kind)
        dtype = jnp.int32 if site.kind == "labels" else float
        return self.mark(("value", msg["name"]), jnp.zeros(site.shape(), dtype))

    def draw(
        self, seed_role: str, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """A draw from `fn`, made from a newly labelled seed."""
        seed = self.mark((seed_role, name), jnp.zeros(2, jnp.uint32))
        return jnp.asarray(draw_with(seed, lambda key: samplers.sample(fn, key, sample_shape)))

    def _latent(self, msg: Message, stage: Stage) -> Array:
        name = msg["name"]
        fn = msg["fn"]
        check_latent_site_may_follow(self.tracking, name)
        proper = normalised(fn, msg["scale"]) if is_weighted(msg) else None
        if proper:
            return self._normalised(msg, stage, *proper)
        if isinstance(layers(fn)[-1], dist.Delta):
            raise ModelError(
                f"The latent site {name!r} is a Delta, which has no density. Use numpyro.deterministic."
            )
        if _is_censored(layers(fn)[-1]):
            raise ModelError(
                f"The latent site {name!r} is censored, so its draws do not have its density. Sample the "
                "uncensored value, and use the censored distribution where it is observed."
            )
        try:
            draw = self.mark(("draw", name), self.draw("seed", name, fn, msg["kwargs"]["sample_shape"]))
        except NotImplementedError:
            # An improper site gets no label "draw", and any value in its support serves for the trace.
            draw = fn.support.feasible_like(jnp.zeros(fn.shape(msg["kwargs"]["sample_shape"])))
        value = self.mark(("value", name), draw)
        try:
            log_prob = _latent_log_prob(msg, value)
            has_density = True
        except NotImplementedError:
            # The empty sums add nothing, but the graph then shows what the site depends on.
            log_prob = draw.ravel()[:0].sum() + value.ravel()[:0].sum() + jnp.nan
            has_density = False
        self.mark(("log_prob", name), log_prob)
        self.mark(("valid", name), is_valid_draw(fn, value))
        if not fn.support.is_discrete:
            self._mark_support(name, fn.support)
        self._describe(
            msg,
            stage,
            "latent",
            has_density=has_density,
            is_discrete=fn.support.is_discrete,
            is_weighted=is_weighted(msg),
        )
        return value

    def _normalised(self, msg: Message, stage: Stage, proper: dist.Distribution, log_mass: Array) -> Array:
        """Record a masked or scaled site as a draw from a proper distribution, and a factor for its mass."""
        value = self._latent(msg | {"fn": proper, "scale": None}, stage)
        unit = dist.Unit(log_mass)
        factor = {
            "name": msg["name"] + NORMALISER,
            "fn": unit,
            "value": jnp.zeros(unit.shape()),
            "scale": None,
            "is_observed": True,
            "cond_indep_stack": [],
        }
        self.record(msg | factor, stage)
        return value

    def _observed(self, msg: Message, stage: Stage) -> Array:
        name = msg["name"]
        fn = msg["fn"]
        data = self.mark(("data", name), as_numbers(msg["value"], f"The data of site {name!r}"))
        try:
            jnp.broadcast_shapes(data.shape, fn.shape())
        except ValueError:
            raise ModelError(
                f"The data of site {name!r} has shape {data.shape}, which does not fit its "
                f"distribution's shape {fn.shape()}."
            ) from None
        gaps = jnp.zeros(data.shape, bool) if name in self.complete else jnp.isnan(data)
        gaps = self.mark(("missing", name), gaps | msg.get("beyond_data", False))
        try:
            log_weight = _scaled(msg, marginals.observed_log_prob(fn, data, gaps))
        except NotImplementedError as error:
            raise ModelError(
                f"The observed site {name!r} has no `log_prob`, and particles are weighed by it. Give it "
                "one, or make the simulated value a latent site and observe that with some noise."
            ) from error
        fields = vars(layers(fn)[-1])
        if "loc" in fields and "base_dist" not in fields:
            for key in ("scale", "scale_tril"):
                if key in fields:
                    self.mark(("scale", name), fields[key], in_place=True)
        if name in self.complete:
            log_weight = jnp.where(jnp.isnan(data).any(), jnp.nan, log_weight)
        self.mark(("log_weight", name), log_weight)
        self._describe(
            msg,
            stage,
            "imputed" if name in self.imputed else "observed",
            is_discrete=getattr(fn.support, "is_discrete", False),
            is_factor=is_factor(fn),
            is_weighted=is_weighted(msg),
            is_scaled=_is_scaled(msg),
            is_short="beyond_data" in msg,
            indivisible_dims=0 if is_factor(fn) else marginals.indivisible_dims(fn),
        )
        if name in self.imputed:
            return self._imputed(msg, data, gaps)
        return self.mark(("value", name), data)

    def _imputed(self, msg: Message, data: Array, gaps: Array) -> Array:
        """The data with its gaps drawn, which gets the labels of a latent site as well."""
        name = msg["name"]
        fn = msg["fn"]
        try:
            draw = self.draw("seed", name, _as_wide_as_value(msg))
        except NotImplementedError:
            raise ModelError(
                f"Later code reads site {name!r}, so its gaps must be drawn, but its distribution has no "
                f"`sample` method. Give it one. {TRACED_DATA}"
            ) from None
        filled = marginals.fill_in(fn, data, gaps, draw).astype(data.dtype)
        value = self.mark(("value", name), self.mark(("draw", name), filled))
        self.mark(("log_prob", name), marginals.observed_log_prob(fn, value, False).sum())
        self.mark(("valid", name), is_valid_draw(fn, value))
        return value


def supported_log_prob(fn: dist.Distribution, value: Array) -> Array:
    """The log-density of a draw from `fn`, summed over its elements."""
    base = layers(fn)[-1]
    log_prob = densities.log_prob(fn, value).sum() - densities.log_excess_weight(base, value)
    return log_prob + log_edge_mass(base, value)


def _latent_log_prob(msg: Message, value: Array) -> Array:
    if is_weighted(msg):
        return _scaled(msg, densities.log_prob(msg["fn"], value)).sum()
    return supported_log_prob(msg["fn"], value)


def _as_wide_as_value(msg: Message) -> dist.Distribution:
    """A site's distribution, with a batch element for each element of its draw or its data."""
    fn = msg["fn"]
    shape = fn.shape(msg["kwargs"]["sample_shape"])
    if msg["is_observed"]:
        shape = jnp.broadcast_shapes(jnp.shape(as_array(msg["value"])), fn.shape())
    return fn.expand(shape[: len(shape) - fn.event_dim])


def _shaped_like_site(msg: Message) -> Array:
    """A substituted value, broadcast to the site's shape, and as floats if the site is continuous."""
    value = jnp.asarray(as_array(msg["value"]))
    shape = msg["fn"].shape(msg["kwargs"]["sample_shape"])
    if not msg["fn"].support.is_discrete:
        value = value.astype(jnp.result_type(value, float))
    return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, shape))


def _is_censored(fn: dist.Distribution) -> bool:
    if isinstance(fn, dist.LeftCensoredDistribution | dist.RightCensoredDistribution):
        return not _is_zero(fn.censored)
    return isinstance(fn, dist.IntervalCensoredDistribution)


def _is_zero(value: Any) -> bool:
    return is_concrete(value) and not np.asarray(value).any()


def _is_scaled(msg: Message) -> bool:
    return msg["scale"] is not None and not (isinstance(msg["scale"], int | float) and msg["scale"] == 1)


def is_weighted(msg: Message) -> bool:
    """Whether a mask or scale acts on the site."""
    return _is_scaled(msg) or is_masked(msg["fn"])


def _scaled(msg: Message, log_prob: Array) -> Array:
    return log_prob if msg["scale"] is None else msg["scale"] * log_prob
