"""MCMC moves on the modes and components of the rows, given the association, with the states integrated out.

Reference: Gerlach, Carter and Kohn, Efficient Bayesian Inference for Dynamic Mixture Models.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import take
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.inference.tails import Tails
from numpyro_smc.tracking.model.links import Links, along_tracks
from numpyro_smc.tracking.model.steps import Track
from numpyro_smc.tracking.model.tracking_model import TrackingModel


def redraw(tracking: TrackingModel, rng_key: Array, links: Links, variants: Array, lanes: int) -> Array:
    """Draw each row's variant in turn from its conditional. That of clutter is uniform."""
    count = tracking.num_variants
    tails = Tails(tracking.given(variants), links, lanes)
    noise = random.gumbel(fast_key(rng_key), (count, len(variants)))

    def step(track: Track, rows: Array, came_from: Array) -> tuple[Track, Array]:
        batch = len(rows)
        each, track, row, earlier = tracking.by_variant(batch, track, rows, came_from)
        longer, log_fit = each.extended(track, earlier, row)
        (onward,) = tails.log_onward((longer, row, links.following[row]))
        log_odds = zero_if_invalid(each.log_origin(track.mode, earlier, row) + log_fit + onward)
        log_odds = log_odds.reshape(count, batch)
        drawn = (log_odds + noise[:, rows]).argmax(0)
        drawn = jnp.where(log_odds.max(0) > -jnp.inf, drawn, variants[rows]).astype(jnp.int32)
        return take(longer, drawn * batch + jnp.arange(batch)), drawn

    of_targets = along_tracks(links, step, tracking.blank, lanes=lanes)
    return jnp.where(links.is_target, of_targets, noise.argmax(0)).astype(jnp.int32)


def shift(tracking: TrackingModel, rng_key: Array, labels: Array, variants: Array, lanes: int) -> Array:
    """For each target, propose to renumber the modes of all its rows at once.

    If modes seldom change, or never, no row can leave its mode alone.
    """
    step = tracking.num_components
    num_modes = tracking.num_variants // step
    if num_modes == 1:
        return variants
    shift_key, accept_key = random.split(rng_key)
    size = len(labels) + 1
    shifts = random.randint(shift_key, (size,), 1, num_modes, jnp.int32)
    proposed = (variants + step * shifts[labels]) % tracking.num_variants
    links = Links.of(labels)
    old, new = lax.map(
        lambda one: tracking.given(one).log_terms(links, lanes), jnp.stack([variants, proposed])
    )
    log_ratios = jax.ops.segment_sum(new - old, labels, size)
    is_accepted = jnp.log(random.uniform(accept_key, (size,))) < log_ratios
    return jnp.where(links.is_target & is_accepted[labels], proposed, variants)
