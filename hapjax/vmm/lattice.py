"""List on the host the pairs of states that known genotypes allow, and run kernels over them.

Few pairs are consistent with a genotype, so this is far less work than all pairs.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from hapjax.core import checks, resources, schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.frozen import HostOrDevice
from hapjax.vmm import messages
from hapjax.vmm.messages import PairEdges, Table
from hapjax.vmm.model import Counts, Model

Result = TypeVar("Result")
Genotypes = Int[HostOrDevice, "individuals sites 2"]

_CPU_INDIVIDUALS, _GPU_INDIVIDUALS = 128, 4096
_LEAST_STATES = 256
_EDGE_BYTES = 80
_WORK = "the VMM lattice, which missing calls widen,"


def allowed_pairs(
    genotypes: Int[HostOrDevice, "*batch sites 2"],
    n_alleles: Int[HostOrDevice, " sites"],
    width: int,
) -> Bool[Array, "*batch sites width width"]:
    """Whether each ordered pair of alleles gives the genotype. It takes NumPy's arrays or JAX's."""
    alleles = np.arange(width, dtype=np.int8).reshape((1,) * genotypes.ndim + (width,))
    limit = n_alleles.astype(np.int8).reshape((1,) * (genotypes.ndim - 2) + (-1, 1, 1))
    calls = genotypes[..., None]
    fits = ((calls == alleles) | (calls == MISSING)) & (alleles < limit)
    in_order = fits[..., 0, :, None] & fits[..., 1, None, :]
    return in_order | in_order.swapaxes(-1, -2)


def padded(table: Shaped[HostOrDevice, "states alleles"]) -> Shaped[Array, "more_states alleles"]:
    """With at least one more state, of zeros, and so many that few shapes compile."""
    library = np if checks.concrete(table) else jnp
    n_states = tiles.bucket(max(len(table) + 1, _LEAST_STATES))
    return library.pad(table, [(0, n_states - len(table)), (0, 0)])


def _site_edges(
    successors: Int[np.ndarray, "states alleles"],
    allowed: Bool[Array, "individuals sites alleles alleles"],
    ordered: bool,
) -> Iterator[tuple[Int[np.ndarray, " edges"], ...]]:
    """The fields of each site's `PairEdges` in turn. Sums need no order within a pair of states,
    and without it there are half as many edges."""
    (n_states, width), flat = successors.shape, successors.ravel()
    who, (left, right) = np.arange(len(allowed)), np.zeros((2, len(allowed)), int)
    one, other = np.divmod(np.arange(width * width), width)
    for options in allowed.swapaxes(0, 1):
        source, pair = np.nonzero(options.reshape(-1, width * width).take(who, axis=0))
        who = who[source]
        first, second = left[source] * width + one[pair], right[source] * width + other[pair]
        left, right = flat[first], flat[second]
        if not ordered:
            left, right = np.minimum(left, right), np.maximum(left, right)
        keys = (who * n_states + left) * n_states + right
        _, nodes, target = np.unique(keys, return_index=True, return_inverse=True)
        yield source, target, who, first, second
        who, left, right = who[nodes], left[nodes], right[nodes]


def _lattice(
    model: Model,
    successors: Int[np.ndarray, "states alleles"],
    genotypes: Genotypes,
    room: int,
    ordered: bool,
) -> PairEdges:
    """The edges of all sites, padded, in a lattice that has room for `room` individuals."""
    allowed = allowed_pairs(genotypes, model.n_alleles, successors.shape[1])
    n_sites, memory = len(model.n_alleles), resources.memory()
    sites, most = [], 0
    for edges in _site_edges(successors, allowed, ordered):
        most = max(most, len(edges[0]))
        resources.require(_EDGE_BYTES * most * n_sites, _WORK, memory)
        sites.append(edges)
    size = tiles.bucket(max(most, room) + 1, 2)
    blank = size - 1, size - 1, room, successors.size, successors.size
    table = np.empty((len(blank), n_sites, size), np.int32)
    table[:] = np.array(blank)[:, None, None]
    for site, edges in enumerate(sites):
        table[:, site, : len(edges[0])] = edges
    return PairEdges(*table)


def _in_halves(run: Callable[[Genotypes], Result], group: Genotypes) -> list[Result]:
    """`run` on a group or, if that does not fit in memory, on parts of it that do."""
    if len(group) > 1:
        with contextlib.suppress(InputError):
            return [run(group)]
        return [result for half in np.array_split(group, 2) for result in _in_halves(run, half)]
    return [run(group)]


def _together(run: Callable[[Genotypes], Result], groups: Sequence[Genotypes]) -> list[Result]:
    """`run` on a thread for each group or, if they do not all fit in memory, on one at a time."""
    if len(groups) > 1:
        share = max(1, resources.memory() // len(groups))
        with contextlib.suppress(InputError), resources.bounded(None, share):
            return tiles.thread_map(run, groups, len(groups))
    return [result for group in groups for result in _in_halves(run, group)]


def _each_group(
    function: Callable[[int, Table, PairEdges], Result],
    model: Model,
    table: Table,
    genotypes: Genotypes,
    *,
    ordered: bool,
) -> Iterator[tuple[int, Result]]:
    """The size of each group of individuals, and a kernel's result on its lattice."""
    room = _CPU_INDIVIDUALS
    if schedules.on_gpu():
        room = max(room, min(_GPU_INDIVIDUALS, tiles.bucket(len(genotypes))))
    successors, is_traced = model.successors(), tiles.is_traced(table)
    held = 0

    def run(group: Genotypes) -> tuple[int, Result]:
        nonlocal held
        edges = _lattice(model, successors, group, room, ordered)
        if is_traced:
            # A trace keeps every lattice until it ends.
            held += _EDGE_BYTES * edges.source.size
            resources.require(held, _WORK)
        found = tiles.kernel(function, room)(table, edges)
        return len(group), found if schedules.on_gpu() else jax.block_until_ready(found)

    groups = np.array_split(genotypes, max(1, -(-len(genotypes) // room)))
    at_once = 1 if is_traced else resources.threads()
    for start in range(0, len(groups), at_once):
        yield from _together(run, groups[start : start + at_once])


def _joined(parts: Iterator[tuple[int, Shaped[Array, "..."]]]) -> Shaped[Array, "..."]:
    """The rows of the real individuals. A CPU joins them without compiling anything."""
    counts, results = zip(*parts, strict=True)
    library = np if checks.concrete(*results) and not schedules.on_gpu() else jnp
    return library.concatenate(
        [library.asarray(x)[:n] for n, x in zip(counts, results, strict=True)]
    )


def log_likelihoods(
    model: Model, probability: Table, genotypes: Genotypes
) -> Float[Array, " individuals"]:
    return _joined(
        _each_group(messages.log_likelihoods, model, probability, genotypes, ordered=False)
    )


def best_configurations(
    model: Model, log_probability: Table, genotypes: Genotypes
) -> Int[Array, "individuals sites 2"]:
    kernel = messages.best_configurations
    return _joined(_each_group(kernel, model, log_probability, genotypes, ordered=True))


def expectations(
    model: Model, genotypes: Genotypes
) -> tuple[Counts, Float[np.ndarray, " individuals"]]:
    """The expected uses of each state and allele, and each individual's log-likelihood."""
    table = padded(model.probability)
    uses, totals = np.zeros(model.probability.shape), []
    for count, found in _each_group(messages.expected_uses, model, table, genotypes, ordered=False):
        more, log_scales = map(np.asarray, found)
        uses += more[: len(uses)]
        totals.append(log_scales[:, :count].sum(axis=0, dtype=float))
    return uses, np.concatenate(totals)
