"""The textbook recursions, for one query: a state for every template, or for every pair.

Sites run in about √sites chunks, and only the state at the start of each chunk is kept, so
gradients, posteriors and tracebacks all need memory that grows as √sites.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int32, Integer, Num, PyTree

from hapjax.core import schedules
from hapjax.core.semirings import LOG, Semiring
from hapjax.ls.factors import Factors
from hapjax.ls.sparse import Site
from hapjax.ls.steps import Steps, tally
from hapjax.panel.layouts import Layout, SiteRows

Carry = TypeVar("Carry")
Result = TypeVar("Result")
State = Num[Array, "*templates"]
"""(haplotypes,), or a symmetric (haplotypes, haplotypes) for pairs of paths."""

_UNROLLED = 8
"""Sites that a GPU takes in each turn of a loop, whose counter and slices are launches too."""


def chunking(n_sites: int) -> tuple[int, int]:
    """The number of chunks, and the sites in each."""
    length = math.isqrt(n_sites - 1) + 1
    if schedules.on_gpu() and length > 2 * _UNROLLED:
        length += -length % _UNROLLED
    return -(-n_sites // length), length


def working_bytes(n_sites: int, n_states: int) -> int:
    """About what one query needs when states are kept or recomputed, in float32."""
    return 4 * n_states * (sum(chunking(n_sites)) + 4)


def pair_inflow(
    ring: Semiring, stay: Array, jump: Array, margin: Array, total: Array, size: Array | None
) -> Array:
    """What a pair gains when its other path switches, plus half of what it gains when both do."""
    both = ring.half(ring.mul(jump, total))
    both = both if size is None else ring.mul(both, size)
    return ring.mul(jump, ring.add(ring.mul(stay, margin), both))


class DenseModel(NamedTuple):
    """A panel, and the steps of one query in the arithmetic of `ring`.

    Attributes:
        size: Each template's weight, or None if all are one.
        dwells: Whether a best path that stays is credited with a switch to its own template too.
    """

    ring: Semiring
    rows: SiteRows
    steps: Steps
    size: Num[Array, " haplotypes"] | None
    n_sites: int
    dwells: bool = False

    @property
    def ploidy(self) -> int:
        return self.steps.ploidy

    @property
    def n_haplotypes(self) -> int:
        return self.rows.labels.shape[1]

    def ones(self) -> State:
        return self.ring.full((self.n_haplotypes,) * self.ploidy, self.ring.one)

    def start(self) -> State:
        state = self.sized(self.ones(), -1)
        return state if self.ploidy == 1 else self.sized(state, 0)

    def sized(self, values: Array, axis: int) -> Array:
        """Values times the sizes of the templates along an axis."""
        if self.size is None:
            return values
        others = [i for i in range(values.ndim) if i != axis % values.ndim]
        return self.ring.mul(values, jnp.expand_dims(self.size, others))

    def rates(self, site: Site) -> tuple[Array, Array]:
        """Stay and jump, each of which broadcasts against the templates."""
        stay, jump = site.steps.stay, site.steps.jump
        return (LOG.add(stay, self.sized(jump, 0)) if self.dwells else stay), jump

    def transition(self, state: State, site: Site) -> tuple[State, Array]:
        """Each path stays or switches on its own; then the state is rescaled."""
        ring, (stay, jump) = self.ring, self.rates(site)
        margin = ring.total(state, keepdims=self.ploidy == 1)
        factor, shift = ring.rescale(ring.total(margin))
        margin = ring.mul(margin, factor)
        if self.ploidy == 1:
            stayed = ring.mul(ring.mul(stay, factor), state)
            return ring.add(stayed, self.sized(ring.mul(jump, margin), 0)), shift
        # The state is symmetric, so one margin serves both paths.
        stayed = ring.mul(ring.mul(ring.mul(stay[:, None], stay[None]), factor), state)
        inflow = pair_inflow(ring, stay, jump, margin, ring.total(margin), self.size)
        moved = self.sized(inflow[:, None], 1)
        return ring.add(stayed, ring.add(moved, moved.T)), shift

    def emission(self, site: Site) -> State:
        if self.ploidy == 1:
            return site.steps.emit(self.ring, site.alleles)[:, 0]
        terms = site.steps.pair_terms(self.ring, site.alleles)
        return terms.emission(self.ring)[..., 0]

    def advance(self, state: State, site: Site) -> tuple[State, Array]:
        """Equations 7 and 8 of Rosen and Paten (2019), after Li and Stephens (2003)."""
        state, shift = self.transition(state, site)
        return self.ring.mul(state, self.emission(site)), shift

    def retreat(self, backward: State, site: Site) -> State:
        """The mirror of `advance`: sizes weigh where a switch goes, not where it comes from."""
        ring, (stay, jump) = self.ring, self.rates(site)
        onwards = ring.mul(backward, self.emission(site))
        margin = ring.total(self.sized(onwards, 0), keepdims=self.ploidy == 1)
        total = margin if self.ploidy == 1 else ring.total(self.sized(margin, 0), keepdims=True)
        factor = ring.rescale(total[0])[0]
        if self.ploidy == 1:
            before = ring.add(ring.mul(stay, onwards), ring.mul(jump, margin))
        else:
            moved = pair_inflow(ring, stay, jump, margin, total, None)[:, None]
            stayed = ring.mul(ring.mul(stay, stay)[None], onwards)
            before = ring.add(stayed, ring.add(moved, moved.T))
        before = ring.mul(before, factor)
        return before if self.size is None else ring.bounded(before)

    def chunks(self) -> tuple[Int32[Array, "chunks length"], Steps]:
        """The numbers and the steps of all sites, filled up with steps that change nothing."""
        shape = chunking(self.n_sites)
        steps = self.steps.padded(self.ring, self.n_sites, math.prod(shape))

        def cut(table: Array) -> Array:
            table = jnp.broadcast_to(table, (math.prod(shape), *table.shape[1:]))
            return table.reshape(*shape, *table.shape[1:])

        return jax.tree.map(cut, (jnp.arange(math.prod(shape), dtype=jnp.int32), steps))

    def sites(self, chunk: tuple[Int32[Array, " length"], Steps]) -> Site:
        numbers, steps = chunk
        return Site(numbers, self.rows.rows(jnp.minimum(numbers, self.n_sites - 1)), steps)

    def forward(self) -> tuple[Num[Array, ""], Num[Array, " chunks *templates"]]:
        """The log of the total over paths, and the state before each chunk."""
        is_long = chunking(self.n_sites)[1] > 2 * _UNROLLED
        unroll = _UNROLLED if schedules.on_gpu() and is_long else 1

        @jax.checkpoint
        def across(state: State, chunk: tuple[Array, Steps]) -> tuple[State, tuple[State, Array]]:
            after, shifts = lax.scan(self.advance, state, self.sites(chunk), unroll=unroll)
            return after, (state, shifts.sum(dtype=shifts.dtype))

        state, (checkpoints, shifts) = lax.scan(across, self.start(), self.chunks())
        total = self.ring.total(state, None)
        return self.ring.log_total(total, shifts.sum(dtype=shifts.dtype)), checkpoints

    def sweep_back(
        self,
        visit: Callable[[Carry, State, Site], tuple[Carry, PyTree]],
        carry: Carry,
        *,
        before: bool = False,
    ) -> tuple[Carry, PyTree, Num[Array, ""]]:
        """Scan `visit(carry, forward state, site)` backwards: its carry, outputs and the total.

        The forward state is that after the site, or with `before` that after the previous one.
        """
        total, checkpoints = self.forward()

        def keep(state: State, site: Site) -> tuple[State, State]:
            after = self.advance(state, site)[0]
            return after, state if before else after

        @jax.checkpoint
        def back_across(carry: Carry, inputs: tuple[State, tuple]) -> tuple[Carry, PyTree]:
            sites = self.sites(inputs[1])
            states = lax.scan(keep, inputs[0], sites)[1]
            return lax.scan(lambda c, x: visit(c, *x), carry, (states, sites), reverse=True)

        carry, outputs = lax.scan(back_across, carry, (checkpoints, self.chunks()), reverse=True)
        outputs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.n_sites], outputs)
        return carry, outputs, total

    def posterior(self, marginal: bool) -> Float[Array, "sites ..."]:
        """The posterior of each state at each site, or if `marginal` that of the first path's."""

        def visit(backward: State, forward: State, site: Site) -> tuple[State, Array]:
            joint = self.ring.mul(forward, backward)
            # XLA's GPU compiler would otherwise sum again for each element that it writes.
            shares = self.ring.share(joint, lax.optimization_barrier(self.ring.total(joint, None)))
            return self.retreat(backward, site), shares.sum(0) if marginal else shares

        _, shares, total = self.sweep_back(visit, self.ones())
        return shares * jnp.where(jnp.isfinite(total), 1, jnp.nan)

    def site_slopes(self, forward: State, backward: State, site: Site) -> Factors:
        """The slopes by one site's factors. Two paths are alike, so the last stands for both."""
        ring, (stay, jump) = self.ring, self.rates(site)
        stay, jump, onwards = stay[0], jump[0], ring.mul(backward, self.emission(site))
        if self.ploidy == 2:
            switched = self.sized(ring.mul(jump, ring.total(forward, keepdims=True)), 0)
            forward = ring.add(ring.mul(stay, forward), switched)
        margin = ring.total(forward, -1, keepdims=True)
        arrived = ring.add(ring.mul(stay, forward), self.sized(ring.mul(jump, margin), -1))
        total = ring.total(ring.mul(arrived, onwards), None)
        landing = ring.total(ring.mul(margin, onwards).reshape(-1, self.n_haplotypes))
        by_emission = self._by_labels(ring.mul(arrived, backward), site)
        return Factors(
            self.ploidy
            * ring.share(ring.total(ring.mul(forward, onwards), None), total)[None, None],
            self.ploidy * ring.share(ring.total(self.sized(landing, 0)), total)[None, None],
            ring.share(by_emission, total),
            self.ploidy * ring.share(ring.mul(jump, landing), total)[:, None],
        )

    def _by_labels(self, values: State, site: Site) -> Num[Array, "... 1"]:
        ring, count = self.ring, len(site.steps.emission)
        if self.ploidy == 1:
            return jnp.concatenate(site.steps.tally(ring, values[:, None], site.alleles))
        labels = site.steps.labels(site.alleles[:, None])
        by_one = jnp.concatenate(tally(ring, values, labels, count))
        return jnp.concatenate(tally(ring, by_one.T, labels, count))[..., None]

    def slopes(self) -> Factors:
        """The slopes of the log-likelihood by each factor, or NaN for an impossible query."""
        ring = self.ring

        def visit(carry: tuple[State, Array], forward: State, site: Site) -> tuple[tuple, tuple]:
            stay, jump, emission, size = self.site_slopes(forward, carry[0], site)
            return (self.retreat(carry[0], site), carry[1] + size), (stay[0], jump[0], emission)

        end = self.ones(), jnp.zeros((self.n_haplotypes, 1), ring.dtype)
        (backward, by_size), by_site, total = self.sweep_back(visit, end, before=True)
        # A template's size is its prior too.
        prior = backward if self.ploidy == 1 else ring.total(self.sized(backward, 0))
        by_size += self.ploidy * ring.share(prior, ring.total(self.sized(prior, 0)))[:, None]
        unless_impossible = jnp.where(jnp.isfinite(total), 1, jnp.nan)
        return Factors(*(x * unless_impossible for x in (*by_site, by_size)))

    def trace_back(
        self, pick: Callable[[Array, Array], Array]
    ) -> tuple[Int32[Array, "sites ploidy"], Num[Array, ""]]:
        """A path and the total. `pick(weights, number of the draw)` picks each template."""
        ring, templates = self.ring, jnp.arange(self.n_haplotypes, dtype=jnp.int32)

        def visit(links: Array, forward: State, site: Site) -> tuple[Array, Array]:
            draw = site.number * self.ploidy
            if self.ploidy == 1:
                chosen = pick(ring.mul(forward, links[0]), draw)[None]
            else:
                margin = ring.total(ring.mul(forward, links[1][:, None]))
                first = pick(ring.mul(margin, links[0]), draw)
                chosen = jnp.stack([first, pick(ring.mul(forward[first], links[1]), draw + 1)])
            chosen, (stay, jump) = chosen.astype(jnp.int32), self.rates(site)
            jump = (jump if self.size is None else ring.mul(jump, self.size[chosen]))[:, None]
            stays = templates[None] == chosen[:, None]
            return jnp.where(stays, ring.add(stay[None], jump), jump), chosen

        return self.sweep_back(visit, ring.full((self.ploidy, len(templates)), ring.one))[1:]

    def best_path(self) -> tuple[Int32[Array, "sites ploidy"], Num[Array, ""]]:
        return self.trace_back(lambda weights, _: jnp.argmax(weights))

    def sample(self, key: Array) -> tuple[Int32[Array, "sites ploidy"], Num[Array, ""]]:
        ring, n = self.ring, self.n_haplotypes
        shape = chunking(n)

        def pick(weights: Array, draw: Array) -> Array:
            # A group and then one of its members: 2√N random numbers instead of N.
            groups = jnp.pad(weights, (0, math.prod(shape) - n), constant_values=ring.zero)
            groups = groups.reshape(shape)
            keys = jax.random.split(jax.random.fold_in(key, draw))
            group = jax.random.categorical(keys[0], ring.to_log(ring.total(groups, 1)))
            return group * shape[1] + jax.random.categorical(keys[1], ring.to_log(groups[group]))

        return self.trace_back(pick)


def each_lane(
    function: Callable[..., Result],
    ring: Semiring,
    blocks: Layout,
    steps: Steps,
    size: Num[Array, " haplotypes #lanes"] | None,
    shape: tuple[int, int],
    *own: Integer[Array, "lanes ..."],
    dwells: bool = False,
) -> Result:
    """`function(model, *own)` for each lane. Results have the lanes first."""
    rows, (n_sites, lanes) = SiteRows.of(blocks), shape

    def one(lane: Array, *own: Array) -> Result:
        def column(table: Array) -> Array:
            return table if table.shape[-1] == 1 else table[..., lane][..., None]

        sizes = None if size is None else column(size)[:, 0]
        model = DenseModel(ring, rows, jax.tree.map(column, steps), sizes, n_sites, dwells)
        return function(model, *own)

    return jax.vmap(one)(jnp.arange(lanes), *own)
