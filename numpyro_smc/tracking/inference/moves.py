"""MCMC moves on associations, with the targets' states integrated out.

The conditional filter rarely changes early associations, so particle Gibbs adds these sweeps. Each
visits the rows in time order. At a row, every track is cut in two: a head, with the Kalman filter of
its earlier rows, and a tail of its later ones. `Tails` scores any head against any tail, and is
built once for a sweep, because no move at this row changes a tail.

- `reassign` draws the row's origin from its conditional: any track, a new one, or clutter.
- `reconnect` moves the row together with its tail: it splits, merges, or swaps tails with another track.

The candidates are the most recent heads. They depend only on earlier rows, so limiting their
number costs some mixing and no exactness.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import take, where
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.inference.particles import Association
from numpyro_smc.tracking.inference.tails import Tails
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import draw_deaths
from numpyro_smc.tracking.model.steps import Track
from numpyro_smc.tracking.model.tracking_model import TrackingModel


class _Visit(NamedTuple):
    """The H candidates for the origin of one row: the latest heads, and last of all a birth."""

    row: Array
    heads: Array  # (H,), each head's last row, or -1 for the birth and for a place that is not in use
    is_head: Array  # (H,), whether that is not -1
    states: Track  # each head as it is
    updated: Track  # each head with the row added
    log_fit: Array  # (H,), the row's log-density given each head


class _Sweep:
    """One pass over the rows, by one kind of move. `links` are those at its start, which fix the tails."""

    def __init__(self, tracking: TrackingModel, breadth: int, links: Links) -> None:
        self.breadth = breadth
        self.tracking = tracking
        self.prior = tracking.prior
        self.timeline = tracking.timeline
        self.log_onward = Tails(tracking, links).log_onward

    def reassign(self, key: Array, visit: _Visit, links: Links, deaths: Array) -> Links:
        """Draw the row's origin from its conditional, given the links of all other rows."""
        prior = self.prior
        timeline = self.timeline
        row = visit.row
        old_head = links.previous[row]
        old_tail = links.following[row]
        # This is the association without the row.
        base = links.joined(old_head, old_tail).placed(row, -1, -1, False)

        # The options: after each head, alone, and in front of each track that begins soon.
        ahead = row + 1 + jnp.arange(min(self.breadth, timeline.size - 1), dtype=jnp.int32)
        source = jnp.minimum(jnp.arange(len(visit.heads) + len(ahead)), len(visit.heads) - 1)
        candidates = visit.heads, visit.states, visit.updated, visit.log_fit
        heads, states, updated, log_fit = take(candidates, source)
        tails = jnp.concatenate([jnp.where(visit.is_head, base.following[visit.heads], -1), ahead])
        is_option = visit.is_head.at[-1].set(True)
        begins_soon = (ahead < timeline.size) & base.is_first[ahead]
        exists = jnp.concatenate([is_option, begins_soon])
        tails = jnp.where(exists, tails, -1)
        with_row, without_row = self.log_onward((updated, row[None], tails), (states, heads, tails))

        # Appending the row to a head, or beginning a track with it, changes how long that target lives.
        crowding = prior.crowding(self.tracking.is_present, base, deaths)
        is_end = tails < 0
        appended = jnp.where(is_end, crowding.stretch(deaths[heads], deaths[row]), 0.0)
        appended += crowding.choice(row, is_end & (deaths[heads] <= row))
        begun = crowding.stretch(row + 1, jnp.where(is_end, deaths[row], tails + 1))
        begun += jnp.where(is_end, 0.0, crowding.choice(tails, True))
        origin = self.tracking.log_origin(states.mode, heads, row)
        gains = origin + log_fit + with_row + jnp.where(heads < 0, begun, appended)

        is_current = exists & (heads == old_head) & (tails == old_tail) & links.is_target[row]
        # If the track is impossible without this row, no other option is possible.
        can_move = (is_current & jnp.isfinite(without_row)).any() | ~links.is_target[row]
        log_odds = jnp.where(exists, gains - without_row, -jnp.inf)
        log_odds = zero_if_invalid(jnp.append(log_odds, self.tracking.log_clutter(row)))
        choice = random.categorical(key, log_odds)
        is_target = choice < len(heads)
        head = jnp.where(is_target, heads[choice], -1)
        tail = jnp.where(is_target, tails[choice], -1)
        moved = base.placed(row, head, tail, is_target)
        return where(can_move & self.tracking.is_present[row] & (log_odds.max() > -jnp.inf), moved, links)

    def reconnect(self, key: Array, visit: _Visit, links: Links, deaths: Array) -> Links:
        """Move the row, together with its tail, to another head or to a birth."""
        row = visit.row
        heads = visit.heads
        old_head = links.previous[row]
        kind_key, choice_key, accept_key = random.split(key, 3)
        is_option = visit.is_head.at[-1].set(True)
        is_current = is_option & (heads == old_head)
        base = links.joined(old_head, -1).joined(-1, row)
        tails = jnp.where(visit.is_head, base.following[heads], -1)
        own_state = take(visit.states, is_current.argmax()[None])
        to_row, as_it_is, swapped = self.log_onward(
            (visit.states, heads, row[None]), (visit.states, heads, tails), (own_state, old_head[None], tails)
        )

        # Either draw the row's head from those that would otherwise end, and from birth...
        crowding = self.prior.crowding(self.tracking.is_present, base, deaths)
        crowded = crowding.stretch(deaths[heads], row + 1) + crowding.choice(row, deaths[heads] <= row)
        is_free = is_option & (tails < 0)
        attach = jnp.where(is_free, to_row - as_it_is + jnp.where(heads < 0, 0.0, crowded), -jnp.inf)
        can_attach = (is_current & jnp.isfinite(as_it_is)).any()
        # ...or propose a head that goes on, by how well the row suits it, and offer its tail in exchange.
        swap = jnp.where((tails >= 0) | is_current, to_row, -jnp.inf)
        is_swap = random.bernoulli(kind_key)
        log_odds = zero_if_invalid(jnp.where(is_swap, swap, attach))
        choice = random.categorical(choice_key, log_odds)
        has_head = old_head >= 0
        is_accepted = jnp.log(random.uniform(accept_key)) < swapped[choice] - as_it_is[choice]
        can_swap = has_head & is_accepted

        moved = base.joined(old_head, tails[choice]).joined(heads[choice], row)
        is_valid = links.is_target[row] & is_current.any() & (log_odds.max() > -jnp.inf)
        return where(is_valid & jnp.where(is_swap, can_swap, can_attach), moved, links)

    def redraw_death(self, key: Array, row: Array, links: Links, deaths: Array, proposed: Array) -> Array:
        """A Metropolis step for the death of the target that ends at `row`, `proposed` by its prior."""
        crowding = self.prior.crowding(self.tracking.is_present, links, deaths)
        is_accepted = jnp.log(random.uniform(key)) < crowding.stretch(deaths[row], proposed)
        return deaths.at[row].set(jnp.where(links.is_last[row] & is_accepted, proposed, deaths[row]))

    def run(self, key: Array, move: Callable[..., Links], links: Links, deaths: Array) -> tuple[Links, Array]:
        """Apply `move` to every row in time order. Returns the new links and deaths."""
        tracking = self.tracking
        size = self.timeline.size
        spare_key, proposal_key, rows_key = random.split(key, 3)
        if self.prior.has_latent_deaths:
            # Rows that are not last hold a death from the prior, ready for when a move makes them last.
            deaths = jnp.where(links.is_last, deaths, draw_deaths(spare_key, self.prior))
            proposals = draw_deaths(proposal_key, self.prior)

        def visit_row(loop: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
            links, deaths, heads, filtered = loop
            row, key = inputs
            if self.prior.has_latent_deaths:
                key, death_key = random.split(key)
                deaths = self.redraw_death(death_key, row, links, deaths, proposals[row])
            # The last entry is for a head too old to be a candidate, whose filter must still go on.
            sources = jnp.concatenate([heads, jnp.array([-1, links.previous[row]], jnp.int32)])
            states = take(filtered, sources)
            updated, log_fit = tracking.extended(states, sources, row[None])
            visit = _Visit(row, *take((sources, sources >= 0, states, updated, log_fit), slice(-1)))
            links = move(self, key, visit, links, deaths)

            head = links.previous[row]
            filtered = jax.tree.map(
                lambda every, new: lax.dynamic_update_index_in_dim(every, new, row, -1),
                filtered,
                take(updated, (sources == head).argmax()),
            )
            # The row takes the place of the head that it extends, or else of the oldest head.
            extends = (heads == head).any() & (head >= 0)
            place = jnp.where(extends, (heads == head).argmax(), heads.argmin())
            heads = jnp.where(links.is_target[row], heads.at[place].set(row), heads)
            return (links, deaths, heads, filtered), None

        rows = jnp.arange(size, dtype=jnp.int32)
        no_heads = jnp.full(min(2 * self.breadth, size), -1, jnp.int32)
        start = links, deaths, no_heads, take(tracking.blank, 0 * rows)
        (links, deaths, _, _), _ = lax.scan(visit_row, start, (rows, random.split(rows_key, size)))
        return links, deaths


def sweep(
    tracking: TrackingModel, breadth: int, rng_key: Array, path: Association, num_sweeps: int
) -> Association:
    """Apply both kinds of sweep to `path`, `num_sweeps` times over. They leave its posterior invariant.

    A row can join the latest `2 * breadth` heads, or a track that begins within `breadth` rows.
    """
    key = fast_key(rng_key)

    def one(count: Array, state: tuple[Links, Array]) -> tuple[Links, Array]:
        links, deaths = state
        sweeper = _Sweep(tracking, breadth, links)
        own_key = random.fold_in(key, count)
        return lax.cond(
            count % 2 == 0,
            lambda: sweeper.run(own_key, _Sweep.reconnect, links, deaths),
            lambda: sweeper.run(own_key, _Sweep.reassign, links, deaths),
        )

    links, deaths = lax.fori_loop(0, 2 * num_sweeps, one, (Links.of(path.labels), path.deaths))
    return path._replace(labels=links.labels(), deaths=deaths)
