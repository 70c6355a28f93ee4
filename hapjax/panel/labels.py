"""Carry the labels of a panel's sites through JAX, without making them part of a program.

Strings cannot be traced, and as static data they would compile every window anew. So a panel's
pytree holds a ticket for them: a number, by which they are found again when it comes back.
"""

import dataclasses
import itertools
import weakref

import jax
import numpy as np

from hapjax.panel.sites import Sites

_numbers = itertools.count(1)
_issued: weakref.WeakValueDictionary[int, Sites] = weakref.WeakValueDictionary()
_tickets: weakref.WeakKeyDictionary[Sites, int] = weakref.WeakKeyDictionary()


def ticket(sites: Sites) -> np.ndarray:
    if sites not in _tickets:
        _tickets[sites] = next(_numbers)
        _issued[_tickets[sites]] = sites
    return np.array(_tickets[sites], np.int32)


def redeem(number: object) -> Sites | None:
    """The labels for a ticket; None while it is being traced."""
    if not isinstance(number, np.ndarray | jax.Array) or isinstance(number, jax.core.Tracer):
        return None
    return _issued.get(int(number)) if number.shape == () else None


@dataclasses.dataclass(frozen=True)
class StaticData:
    """What a panel's pytree has besides arrays. It keeps `sites` alive, and never compares them."""

    most_alleles: int
    names: tuple[str, ...] | None = dataclasses.field(hash=False)
    sites: Sites | None = dataclasses.field(compare=False)
