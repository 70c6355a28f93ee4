"""Find the blocks of sites that reads connect, and an order in which to solve each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int


class ReadBlocks(NamedTuple):
    """The calls of reads that have two or more, with sites and reads renumbered block by block.

    Attributes:
        label: For each site as it was numbered, the first site of its block, or -1.
        calls: The original number of each call here; `sites` and `reads` likewise.
        site: The site of each call, in the new numbers; `read` likewise.
        first: The first site of each read. Reads are in this order.
        last: Its last site.
        reach: The furthest site of any read up to this one.
        depth: How many reads span each site.
        most_reads: For each site, the greatest depth in its block.
        most_sites: For each site, the most sites from `first` to `reach` in its block.
    """

    label: Int[np.ndarray, " all_sites"]
    calls: Int[np.ndarray, " calls"]
    sites: Int[np.ndarray, " sites"]
    reads: Int[np.ndarray, " reads"]
    site: Int[np.ndarray, " calls"]
    read: Int[np.ndarray, " calls"]
    first: Int[np.ndarray, " reads"]
    last: Int[np.ndarray, " reads"]
    reach: Int[np.ndarray, " reads"]
    depth: Int[np.ndarray, " sites"]
    most_reads: Int[np.ndarray, " sites"]
    most_sites: Int[np.ndarray, " sites"]

    @property
    def width(self) -> Int[np.ndarray, " sites"]:
        """How many variables each site's block holds at once, in the better of its two orders."""
        return np.minimum(self.most_reads, self.most_sites)

    def too_deep(self, limit: int) -> Bool[np.ndarray, " calls"]:
        """The calls of reads that span a site past the limit, in blocks that fit neither way."""
        over = (self.depth > limit) & (self.most_sites > limit)
        before = np.append(0, np.cumsum(over))
        return (before[self.last + 1] > before[self.first])[self.read]

    def n_fair_coins(self, n_calls: int) -> int:
        """How many factors of 1/2 the likelihood has beside the messages' total.

        Each origin and allele has that prior, but for a block's first. A read's only call has that
        probability, whatever its error.
        """
        n_blocks = int((self.label[self.sites] == self.sites).sum())
        return len(self.reads) + len(self.sites) - n_blocks + n_calls - len(self.calls)


class Ordering(NamedTuple):
    """Some blocks, one after another, as steps and as variables that span runs of steps.

    The steps are sites and the variables are reads (Kuleshov 2014, definition 3) or, if
    `over_reads`, the reverse (section 5.2). Each block then starts with an anchor: one more read,
    of origin 0, whose only call is certain of allele 0 at the first site.

    Attributes:
        sites: The original number of each site; `reads` and `calls` likewise. Anchors are left out.
        fixed: Whether each step's own variable is held at 0, as a block's first is.
        first: The first step of each spanning variable, in order.
        last: Its last step.
        step: The step of each call. The anchors' calls come last.
        variable: The spanning variable of each call.
    """

    over_reads: bool
    sites: Int[np.ndarray, " sites"]
    reads: Int[np.ndarray, " reads"]
    calls: Int[np.ndarray, " calls"]
    fixed: Bool[np.ndarray, " steps"]
    first: Int[np.ndarray, " variables"]
    last: Int[np.ndarray, " variables"]
    step: Int[np.ndarray, " calls_and_anchors"]
    variable: Int[np.ndarray, " calls_and_anchors"]

    @property
    def n_anchors(self) -> int:
        return len(self.step) - len(self.calls)


def _components(
    read: Int[np.ndarray, " calls"], site: Int[np.ndarray, " calls"], n_sites: int
) -> Int[np.ndarray, " sites"]:
    """The first site of each site's block, or -1."""
    linked = read[1:] == read[:-1]
    left, right, label = site[:-1][linked], site[1:][linked], np.arange(n_sites)
    while (label[left] != label[right]).any():
        ends = label[left], label[right]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label != label[label]).any():
            label = label[label]
    return np.where(np.bincount(label, minlength=n_sites)[label] > 1, label, -1)


def _depth(
    first: Int[np.ndarray, " reads"], last: Int[np.ndarray, " reads"], n_sites: int
) -> Int[np.ndarray, " sites"]:
    starting = np.bincount(first, minlength=n_sites + 1)
    ended = np.bincount(last + 1, minlength=n_sites + 1)
    return np.cumsum(starting - ended)[:-1]


def find_blocks(
    read: Int[np.ndarray, " calls"], site: Int[np.ndarray, " calls"], n_sites: int
) -> ReadBlocks:
    calls = np.flatnonzero(np.bincount(read)[read] > 1)
    read, site = read[calls], site[calls]
    label = _components(read, site, n_sites)
    sites = np.argsort(label, kind="stable")[(label < 0).sum() :]
    renumbered = np.zeros(n_sites, int)
    renumbered[sites] = np.arange(len(sites))
    site = renumbered[site]

    begins = np.flatnonzero(np.diff(read, prepend=-1))
    ends = np.flatnonzero(np.diff(read, append=-1))
    order = np.argsort(site[begins], kind="stable")
    first, last = site[begins][order], site[ends][order]
    reach, depth = np.maximum.accumulate(last), _depth(first, last, len(sites))

    block = label[sites]
    most_reads, most_sites = np.zeros((2, n_sites), int)
    np.maximum.at(most_reads, block, depth)
    np.maximum.at(most_sites, block[first], reach - first + 1)
    return ReadBlocks(
        label=label,
        calls=calls,
        sites=sites,
        reads=read[begins][order],
        site=site,
        read=np.repeat(np.argsort(order), ends + 1 - begins),
        first=first,
        last=last,
        reach=reach,
        depth=depth,
        most_reads=most_reads[block],
        most_sites=most_sites[block],
    )


def _over_sites(
    blocks: ReadBlocks, inside: Bool[np.ndarray, " sites"], last: Int[np.ndarray, " reads"]
) -> Ordering:
    """The blocks of the sites `inside`, with each read kept until its site in `last`."""
    reads, calls = inside[blocks.first], inside[blocks.site]
    step_of_site, variable_of_read = np.cumsum(inside) - 1, np.cumsum(reads) - 1
    sites = blocks.sites[inside]
    return Ordering(
        over_reads=False,
        sites=sites,
        reads=blocks.reads[reads],
        calls=blocks.calls[calls],
        fixed=blocks.label[sites] == sites,
        first=step_of_site[blocks.first[reads]],
        last=step_of_site[last[reads]],
        step=step_of_site[blocks.site[calls]],
        variable=variable_of_read[blocks.read[calls]],
    )


def _over_reads(blocks: ReadBlocks, inside: Bool[np.ndarray, " sites"]) -> Ordering:
    """The order of equation 7. It needs no read to end before an earlier one, hence `reach`."""
    plain = _over_sites(blocks, inside, blocks.reach)
    heads, sites = np.flatnonzero(plain.fixed), np.arange(len(plain.sites))
    at = np.searchsorted(plain.first, heads)
    first, last = np.insert(plain.first, at, heads), np.insert(plain.last, at, heads)
    is_anchor = np.insert(np.zeros(len(plain.reads), bool), at, True)
    return plain._replace(
        over_reads=True,
        fixed=is_anchor,
        first=np.searchsorted(last, sites),
        last=np.searchsorted(first, sites, side="right") - 1,
        step=np.append(np.flatnonzero(~is_anchor)[plain.variable], np.flatnonzero(is_anchor)),
        variable=np.append(plain.step, heads),
    )


def orderings(blocks: ReadBlocks, sites_up_to: int = 0) -> list[Ordering]:
    """Each block in its narrower order, or over sites if it is at most `sites_up_to` reads deep."""
    over_reads = (blocks.most_sites < blocks.most_reads) & (blocks.most_reads > sites_up_to)
    found = []
    if not over_reads.all():
        found.append(_over_sites(blocks, ~over_reads, blocks.last))
    if over_reads.any():
        found.append(_over_reads(blocks, over_reads))
    return found
