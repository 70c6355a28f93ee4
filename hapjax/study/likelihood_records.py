"""A target file's likelihoods, held on disk by contig, and linked to the panel's alleles."""

import collections
import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from hapjax.core.alleles import MAX_ALLELES, MISSING
from hapjax.core.errors import InputError
from hapjax.io import genotypes, read_evidence
from hapjax.io.likelihood_fields import LikelihoodParser, has_likelihoods
from hapjax.io.pileups import Snps
from hapjax.io.read_evidence import PHREDS, PLOIDY, Evidence
from hapjax.io.records import Record
from hapjax.io.selection import Regions
from hapjax.io.spool import Spool
from hapjax.io.variants import VariantFile
from hapjax.panel.sites import Sites
from hapjax.study import matching
from hapjax.study.call_stores import CallStore
from hapjax.study.contigs import MatchedContig
from hapjax.study.matching import Link, Verdict
from hapjax.study.pooling import ALONE, ReadingPool
from hapjax.study.report import log
from hapjax.study.targets import fill_stores, warn_of_empty_regions

_STAND_INS = matching.NOT_VARIANTS - {"."}
_STOOD_IN = "<*> or <NON_REF> stands for the panel's ALT"
_NO_ALT = "no ALT allele, and so no likelihood of one"


class LikelihoodStore(CallStore):
    """One contig's evidence, with a row for each ALT allele of each record, and no calls."""

    def __init__(self, n_samples: int) -> None:
        super().__init__(n_samples, {"rows": Spool((n_samples, read_evidence.N_BYTES), np.uint8)})
        self.has_likelihoods = False

    def note(self, batch: list[Record]) -> int:
        self.has_likelihoods = self.has_likelihoods or any(map(_has_likelihoods, batch))
        return sum(len(record.alleles) - 1 for record in batch)

    def add(self, evidence: Evidence) -> None:
        self.spools["rows"].append(evidence)
        ploidy = evidence[..., PLOIDY].max(0, initial=0)
        seen = self.facts._replace(called=ploidy > 0, called_diploid=ploidy > 1)
        self.facts = self.facts.merged(seen)

    @property
    def has_diploid_calls(self) -> bool:
        return super().has_diploid_calls or not self.facts.called.any()

    @property
    def ploidy(self) -> np.ndarray:
        return np.where(self.facts.called & ~self.facts.called_diploid, 1, 2)


def _has_likelihoods(record: Record) -> bool:
    return any(map(has_likelihoods, record.columns[8:9]))


def _fields(file: VariantFile, record: Record) -> list[bytes]:
    """FORMAT, and the calls."""
    if len(columns := record.columns) < 10:
        raise file.error(record, "has no calls")
    return columns[8:]


def _has_called_genotype(file: VariantFile, keys: bytes, calls: bytes) -> bool:
    if keys.startswith(b"GT:") and (b"\t" + calls).count(b"\t./.:") == len(file.all_samples):
        return False
    values = genotypes.field(keys, calls, b"GT") or ()
    return any(value.strip(b"./|") for value in set(values))


def has_nothing_else(file: VariantFile, region: Regions, flank: int) -> bool:
    """Whether a file has likelihoods, and no called genotype. It warns if so."""
    found = False
    for record in itertools.chain.from_iterable(file.batches(region, flank=flank)):
        keys, calls = _fields(file, record)
        if _has_called_genotype(file, keys, calls):
            return False
        found = found or has_likelihoods(keys)
    if found:
        log.warning(
            "%s has no called genotype, so its likelihoods are used, as with --likelihoods",
            file.name,
        )
    return found


def read(
    file: VariantFile,
    region: Regions,
    stack: contextlib.ExitStack,
    flank: int = 0,
    pool: ReadingPool = ALONE,
) -> list[tuple[Sites, CallStore]]:
    """As `read_targets`, from PL or GL."""
    parser = LikelihoodParser(len(file.all_samples), file.columns)
    stores: list[LikelihoodStore] = []

    def new_store() -> LikelihoodStore:
        stores.append(stack.enter_context(contextlib.closing(LikelihoodStore(len(file.samples)))))
        return stores[-1]

    def parsed(record: Record) -> Evidence:
        keys, calls = _fields(file, record)
        try:
            return parser.evidence(keys, calls, len(record.alleles))
        except genotypes.Malformed as fault:
            sample = None if fault.sample is None else file.all_samples[fault.sample]
            raise file.error(record, fault.reason, sample) from None

    def parse(store: LikelihoodStore, batch: list[Record]) -> None:
        store.add(np.concatenate(list(map(parsed, batch))))

    contigs = fill_stores(file.batches(region, flank=flank), new_store, parse, pool)
    if not any(store.has_likelihoods for store in stores):
        raise InputError(
            f"{file.name} has no PL or GL field; leave out --likelihoods to impute from its GT"
        )
    warn_of_empty_regions(file, region, [sites for sites, _ in contigs], flank)
    return contigs


def _told(link: Link) -> Iterator[tuple[int, int, bool]]:
    """Each ALT allele of the panel that a link tells of, the record's ALT allele whose copies tell
    it, and whether they do so in reverse, since the panel's is the record's REF."""
    ref, *alts = link.recode
    yield from ((allele, own, False) for own, allele in enumerate(alts, 1) if allele > 0)
    if ref > 0 and 0 in alts:
        yield ref, 1 + alts.index(0), True


def _stand_ins(records: Sites) -> dict[int, int]:
    """For each record that has one, the number of its allele for all that it does not list."""
    numbers = {
        alleles: next((i for i, allele in enumerate(alleles) if i and allele in _STAND_INS), 0)
        for alleles in set(records.alleles)
    }
    return {record: i for record, alleles in enumerate(records.alleles) if (i := numbers[alleles])}


def _covered_snps(matched: MatchedContig, blocks: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The site and allele of each of the panel's SNPs within some records, and that record."""
    records, contig = matched.records, matched.panel_contig
    starts = records.positions[blocks]
    ends = [records.extents[x].end or 0 if x in records.extents else 0 for x in blocks.tolist()]
    ends = np.maximum(starts, ends)
    bases = np.array([ord(records.alleles[x][0][0].upper()) for x in blocks.tolist()])
    for number, piece in enumerate(contig.pieces):
        if piece.start <= ends.max() and starts[0] <= piece.end:
            sites = matched.index.sites(contig, number)
            snps, first_rows = Snps.of(sites), np.append(0, np.cumsum(sites.n_alleles - 1))
            positions, site = snps.positions + 1, first_rows.searchsorted(snps.rows, "right") - 1
            block = starts.searchsorted(positions, "right") - 1
            agrees = (starts[block] < positions) | (bases[block] == snps.ref)
            found = site + contig.offsets[number], 1 + snps.rows - first_rows[site], blocks[block]
            is_covered = (block >= 0) & (positions <= ends[block]) & agrees
            yield from zip(*(column[is_covered].tolist() for column in found), strict=True)


def relink(matched: MatchedContig) -> None:
    """Let `<*>` tell of the SNPs that no record lists, and drop the links that tell nothing."""
    verdicts, records, stand_ins = matched.verdicts, matched.records, _stand_ins(matched.records)
    for record, verdict in enumerate(verdicts):
        if verdict.links and not any(any(_told(link)) for link in verdict.links):
            verdicts[record] = Verdict(matching.DROPPED, _NO_ALT)
    if stand_ins and matched.contig is not None:
        known = {(x.site, told[0]) for each in verdicts for x in each.links for told in _told(x)}
        more = collections.defaultdict(list)
        for site, allele, record in _covered_snps(matched, np.array(list(stand_ins))):
            if (site, allele) not in known:
                recode = [0] + [MISSING] * (len(records.alleles[record]) - 1)
                recode[stand_ins[record]] = allele
                more[record].append(Link(site, record, tuple(recode)))
        for record, links in more.items():
            verdicts[record] = Verdict(
                matching.RECODED, _STOOD_IN, (*verdicts[record].links, *links)
            )
    if 10 * sum(verdict.reason == _NO_ALT for verdict in verdicts) > len(matched.typed) > 0:
        log.warning(
            "many records on contig %s have no ALT allele, so their reads of REF are lost; keep "
            "<*> or the panel's alleles, as bcftools call does with -A",
            matched.name,
        )


class LinkedRows:
    """Which row of a contig's store tells of each ALT allele of the panel."""

    def __init__(self, matched: MatchedContig) -> None:
        assert isinstance(matched.call_store, LikelihoodStore)
        n_alts = np.fromiter(map(len, matched.records.alleles), int) - 1
        first_rows = (n_alts.cumsum() - n_alts).tolist()
        table = [
            (link.site * MAX_ALLELES + allele, first_rows[link.record] + own - 1, is_reversed)
            for verdict in matched.verdicts
            for link in verdict.links
            for allele, own, is_reversed in _told(link)
        ]
        keys, rows, is_reversed = np.array(table, np.int64).reshape(-1, 3).T
        self._keys, firsts = np.unique(keys, return_index=True)
        self._rows, self._is_reversed = rows[firsts], is_reversed[firsts] > 0
        self._store = matched.call_store

    def evidence(self, sites: Sites, first_site: int, samples: slice) -> Evidence:
        """(rows, samples, 5), at a run of the panel's sites."""
        ends = np.array([first_site, first_site + len(sites)]) * MAX_ALLELES
        run = slice(*self._keys.searchsorted(ends))
        site, allele = np.divmod(self._keys[run], MAX_ALLELES)
        first_rows = np.append(0, np.cumsum(sites.n_alleles - 1))
        stated = self._store.tables["rows"].read(self._rows[run], samples)
        turned = self._is_reversed[run]
        stated[turned, :, PHREDS] = stated[turned, :, PHREDS][..., ::-1]
        found = read_evidence.blank(first_rows[-1], stated.shape[1])
        found[first_rows[site - first_site] + allele - 1] = stated
        found[:, self._store.ploidy[samples] == 1, PLOIDY] = 1
        return found
