"""What reads say about one sample's heterozygous sites."""

import dataclasses
import functools
from typing import Any

import numpy as np

from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError

LEAST_ERROR = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class Fragments:
    """Allele calls, in order of read and then of site. Each is one of a site's two alleles.

    Attributes:
        read: (calls,), the read of each call.
        site: (calls,), its site.
        allele: (calls,), 0 or 1.
        error: (calls,), the probability that it is wrong.
    """

    read: np.ndarray
    site: np.ndarray
    allele: np.ndarray
    error: np.ndarray
    n_reads: int
    n_sites: int

    @classmethod
    def from_matrix(cls, alleles: Any, error: Any) -> "Fragments":
        """From (reads, sites) alleles, `MISSING` where there is no call.

        `error` has the same shape, or is one number. Values closer than 1e-12 to 0 or 1 count as
        that close, so that no data are impossible.
        """
        table, errors = np.asarray(alleles), np.asarray(error)
        if table.ndim != 2 or table.dtype.kind not in "biu":
            raise InputError(
                f"alleles must be (reads, sites) integers, not {table.dtype} {table.shape}"
            )
        if not np.isin(table, (MISSING, 0, 1)).all():
            raise InputError(f"alleles must be 0, 1 or {MISSING}")
        if errors.shape not in ((), table.shape) or errors.dtype.kind not in "iuf":
            raise InputError(
                f"error must be a number or have shape {table.shape}, not {errors.shape}"
            )
        read, site = np.nonzero(table != MISSING)
        errors = np.broadcast_to(errors, table.shape)[read, site].astype(float)
        if not ((errors >= 0) & (errors <= 1)).all():
            raise InputError("error must be a probability wherever there is a call")
        return cls(read, site, table[read, site].astype(np.int8), errors, *table.shape)

    @classmethod
    def from_weights(
        cls, read: np.ndarray, site: np.ndarray, weights: np.ndarray, n_reads: int, n_sites: int
    ) -> "Fragments":
        """From calls in any order, as log odds for allele 0. Those of a read at one site add up."""
        keys, call = np.unique(read.astype(np.int64) * n_sites + site, return_inverse=True)
        total = np.bincount(call, weights, len(keys))
        keys, total = keys[total != 0], total[total != 0]
        error = np.exp(-np.logaddexp(0, np.abs(total)))
        read, site = np.divmod(keys, max(n_sites, 1))
        return cls(read, site, (total < 0).astype(np.int8), error, n_reads, n_sites)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Each call's log odds for allele 0."""
        return log_odds(self.allele, self.error)

    def keep(self, calls: np.ndarray) -> "Fragments":
        """Only some calls. Reads and sites keep their numbers."""
        read, site, allele, error = (
            x[calls] for x in (self.read, self.site, self.allele, self.error)
        )
        return Fragments(read, site, allele, error, self.n_reads, self.n_sites)

    def with_error(self, error: Any) -> "Fragments":
        return dataclasses.replace(self, error=np.broadcast_to(error, self.error.shape))


def log_odds(allele: np.ndarray, error: np.ndarray) -> np.ndarray:
    error = np.clip(error, LEAST_ERROR, 1 - LEAST_ERROR)
    return (1 - 2 * allele) * (np.log1p(-error) - np.log(error))
