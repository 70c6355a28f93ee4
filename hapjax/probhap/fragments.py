"""What reads say about one sample's heterozygous sites."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Integer, Real, Shaped

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.frozen import FrozenArray, freeze, on_host

LEAST_ERROR = 1e-12

CERTAIN = 60.0
"""The log odds of a call that is beyond doubt."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fragments:
    """Allele calls, in order of read and then of site. Each is one of a site's two alleles.

    This is a pytree whose one leaf is `error`. The rest is static under `jit`.

    Attributes:
        read: The read of each call.
        site: Its site.
        allele: 0 or 1.
        error: (calls,), the probability that it is wrong.
    """

    read: Integer[np.ndarray, " calls"]
    site: Integer[np.ndarray, " calls"]
    allele: Shaped[np.ndarray, " calls"]
    error: Real[np.ndarray, "..."]
    n_reads: int
    n_sites: int

    @classmethod
    def from_matrix(
        cls, alleles: Int[ArrayLike, "reads sites"], error: Float[ArrayLike, "..."]
    ) -> "Fragments":
        """From (reads, sites) alleles, `MISSING` or masked where there is no call.

        `error` has the same shape, or is one number, and may be traced.
        """
        table = on_host("alleles", checks.array("alleles", checks.unmasked(alleles)))
        if table.ndim != 2 or table.dtype.kind not in "biu":
            raise InputError(
                f"alleles must be (reads, sites) integers, not {table.dtype} {table.shape}"
            )
        if not np.isin(table, (MISSING, 0, 1)).all():
            raise InputError(f"alleles must be 0, 1 or {MISSING}")
        if np.ma.is_masked(error):
            error = np.ma.filled(np.ma.asarray(error, float), np.nan)
        errors = checks.array("error", error)
        if errors.shape not in ((), table.shape) or errors.dtype.kind == "b":
            raise InputError(
                f"error must be a number or have shape {table.shape}, not {errors.shape}"
            )
        read, site = np.nonzero(table != MISSING)
        errors = probabilities("error", errors[read, site] if errors.ndim else errors, len(read))
        return cls(read, site, table[read, site].astype(np.int8), errors, *table.shape)

    @classmethod
    def from_weights(
        cls,
        read: Int[ArrayLike, " calls"],
        site: Int[ArrayLike, " calls"],
        weights: Float[ArrayLike, " calls"],
        n_reads: int,
        n_sites: int,
    ) -> "Fragments":
        """From calls in any order, as log odds for allele 0. Those of a read at one site add up.

        A masked weight is no call.
        """
        odds = np.where(np.ma.getmask(weights), 0, on_host("weights", weights))
        reads, sites = _numbers("read", read, n_reads), _numbers("site", site, n_sites)
        if not reads.shape == sites.shape == odds.shape:
            raise InputError("read, site and weights must have one length")
        reads, sites, total = WeightedCalls(reads, sites, odds.astype(float)).summed(n_sites)
        reads, sites, total = (x[total != 0] for x in (reads, sites, total))
        error = np.exp(-np.logaddexp(0, np.abs(total)))
        return cls(reads, sites, (total < 0).astype(np.int8), error, n_reads, n_sites)

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " calls"]:
        """Each call's log odds for allele 0. An error counts as at least 1e-12 from 0 and 1."""
        return log_odds(self.allele, on_host("the error behind weights", self.error))

    def keep(self, calls: Shaped[ArrayLike, " kept"] | slice) -> "Fragments":
        """Only some calls, by mask or by index. Reads and sites keep their numbers."""
        kept = calls if isinstance(calls, slice) else on_host("calls", calls)
        read, site, allele, error = (
            x[kept] for x in (self.read, self.site, self.allele, self.error)
        )
        return Fragments(read, site, allele, error, self.n_reads, self.n_sites)

    def with_error(self, error: Float[ArrayLike, "..."]) -> "Fragments":
        """The same calls with other errors: one number, or one a call. They may be traced."""
        return dataclasses.replace(self, error=probabilities("error", error, len(self.read)))


class CallPattern(NamedTuple):
    """All of a `Fragments` but its errors, in a form that can be hashed."""

    read: FrozenArray
    site: FrozenArray
    allele: FrozenArray
    n_reads: int
    n_sites: int

    @classmethod
    def of(cls, fragments: Fragments) -> "CallPattern":
        read, site, allele = (freeze(x, getattr(fragments, x)) for x in ("read", "site", "allele"))
        return cls(read, site, allele, fragments.n_reads, fragments.n_sites)

    def with_error(self, error: Float[ArrayLike, "..."]) -> Fragments:
        read, site, allele = self.read.thawed(), self.site.thawed(), self.allele.thawed()
        return Fragments(read, site, allele, error, self.n_reads, self.n_sites)  # type: ignore[arg-type]


jax.tree_util.register_pytree_node(
    Fragments,
    lambda fragments: ((fragments.error,), CallPattern.of(fragments)),
    lambda pattern, leaves: pattern.with_error(*leaves),
)


class WeightedCalls(NamedTuple):
    """Calls as log odds for allele 0, the form in which they can be added up."""

    read: Int[np.ndarray, " calls"]
    site: Int[np.ndarray, " calls"]
    weight: Float[np.ndarray, " calls"]

    def summed(self, n_sites: int) -> "WeightedCalls":
        """One call for each read and site, in that order."""
        keys, call = np.unique(self.read * n_sites + self.site, return_inverse=True)
        read, site = np.divmod(keys, max(n_sites, 1))
        return WeightedCalls(read, site, np.bincount(call, self.weight, len(keys)).astype(float))

    def take(self, calls: Shaped[np.ndarray, " taken"]) -> "WeightedCalls":
        return WeightedCalls(self.read[calls], self.site[calls], self.weight[calls])


def log_odds(
    allele: Shaped[np.ndarray, " calls"], error: Real[np.ndarray, " calls"]
) -> Float[np.ndarray, " calls"]:
    error = np.clip(np.asarray(error, float), LEAST_ERROR, 1 - LEAST_ERROR)
    return np.where(allele, -1, 1) * (np.log1p(-error) - np.log(error))


def probabilities(
    name: str, value: Float[ArrayLike, "..."], n_calls: int
) -> Float[np.ndarray, " calls"]:
    """One error a call, from that or from one number. A traced value stays traced."""
    error = checks.array(name, value)
    if error.shape not in ((), (n_calls,)):
        raise InputError(
            f"{name} must be a number or {n_calls} probabilities, one a call, "
            f"not of shape {error.shape}"
        )
    if not checks.concrete(error):
        return jnp.broadcast_to(error.astype(float), (n_calls,))  # type: ignore[return-value]
    error = np.full(n_calls, error, float)
    if not ((error >= 0) & (error <= 1)).all():
        raise InputError(f"{name} must be a probability wherever there is a call")
    return error


def _numbers(name: str, value: Int[ArrayLike, " calls"], count: int) -> Int[np.ndarray, " calls"]:
    numbers = on_host(name, checks.array(name, value))
    is_integer = numbers.dtype.kind in "biu" or not numbers.size
    if numbers.ndim != 1 or not is_integer or ((numbers < 0) | (numbers >= count)).any():
        raise InputError(f"{name} must hold one integer a call, at least 0 and below {count}")
    return numbers.astype(np.int64, copy=False)


def checked(fragments: Fragments) -> Fragments:
    """The same calls in the types that the model takes, if they are well formed."""
    checks.instance("fragments", fragments, Fragments)
    n_reads = checks.count("n_reads", fragments.n_reads, 0)
    n_sites = checks.count("n_sites", fragments.n_sites, 0)
    read = _numbers("read", fragments.read, n_reads)
    site = _numbers("site", fragments.site, n_sites)
    allele = _numbers("allele", fragments.allele, 2).astype(np.int8)
    if not len(read) == len(site) == len(allele):
        raise InputError("read, site and allele must have one length")
    begins = np.diff(read, prepend=-1) != 0
    is_scattered = begins.sum() > np.count_nonzero(np.bincount(read))
    if is_scattered or (np.diff(site) <= 0)[~begins[1:]].any():
        raise InputError(
            "calls must be in order of read and then of site, one for each; "
            "Fragments.from_weights takes them in any order"
        )
    error = probabilities("error", fragments.error, len(read))
    return Fragments(read, site, allele, error, n_reads, n_sites)


def checked_list(fragments: Fragments | Sequence[Fragments]) -> list[Fragments]:
    """The samples of a function that takes one or a list."""
    if isinstance(fragments, Fragments):
        return [checked(fragments)]
    if not isinstance(fragments, list | tuple):
        raise InputError(
            f"fragments must be a Fragments or a list of them, not {type(fragments).__name__}"
        )
    return [checked(sample) for sample in fragments]
