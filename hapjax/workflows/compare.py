"""Compare a result with the truth."""

import contextlib
from collections.abc import Iterator

import numpy as np

from hapjax import metrics, plot
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.core.errors import InputError
from hapjax.io import figures, genotypes, headers, output
from hapjax.io.selection import Samples, choose_samples, listed, parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import Chunk, VariantFile, describe
from hapjax.panel.sites import Sites, contig_key
from hapjax.study import matching, panels
from hapjax.study.inputs import Inputs
from hapjax.study.matching import Verdict
from hapjax.study.opening import match_index
from hapjax.study.report import Account, progress
from hapjax.study.targets import Calls, CallStore, read_targets

Row = tuple[str, str, float, int]


def _panel_frequencies(ref: PathLike, truths: list[Sites]) -> list[dict[tuple[int, int], float]]:
    """For each contig: the panel's frequency of each (truth record, allele) that it has."""
    result: list[dict[tuple[int, int], float]] = []
    with panels.open_index(ref, panels.Selection(drop_incomplete=True), Account()) as index:
        for sites in truths:
            result.append({})
            if (contig := index.find(sites.contig)) is None:
                continue
            pieces = (index.piece(contig, i) for i in range(len(contig.pieces)))
            counts = [
                row for x, tree in pieces for row in tree.allele_counts(x.n_alleles.max()).tolist()
            ]
            for verdict in match_index(index, contig, sites).values():
                for site, record, recode in verdict.links:
                    for allele in (
                        a
                        for a, code in enumerate(recode)
                        if code > 0 or (code == 0 and len(recode) == 2)
                    ):
                        result[-1][record, allele] = counts[site][recode[allele]] / sum(
                            counts[site]
                        )
    return result


class _Comparison:
    def __init__(self, file: VariantFile, order: np.ndarray) -> None:
        self.file, self.order = file, order
        self.marks_imputed = (b"INFO", b"IMP") in map(headers.defined, file.header)
        self.dosages, self.agree, self.calls, self.heterozygous = metrics.DosageSums(), 0, 0, 0
        self.phased: list[np.ndarray] = []

    def _stated(self, chunk: Chunk, record: int) -> np.ndarray | None:
        """(samples, alleles) dosages from DS or else GT; None at a typed site."""
        *_, info, keys, cells = chunk.records[record].columns
        flags, alleles = info.split(b";"), chunk.alleles[record]
        if b"TYPED" in flags or (self.marks_imputed and b"IMP" not in flags):
            return None
        n_alleles = len(chunk.sites.alleles[record])
        if n_alleles < 2 or (values := genotypes.field(keys, cells, b"DS")) is None:
            counts = (alleles[..., None] == np.arange(n_alleles)).sum(axis=1)
            return np.where((alleles == MISSING).any(axis=1)[:, None], np.nan, counts)
        blank = b",".join([b"nan"] * (n_alleles - 1))
        try:
            words = b",".join([blank if value == b"." else value for value in values]).split(b",")
            alts = np.array(words, float).reshape(len(values), n_alleles - 1)[self.file.columns]
        except ValueError:
            raise self.file.error(
                chunk.records[record], "has a DS that is not one number an ALT"
            ) from None
        return np.column_stack([(alleles != ABSENT).sum(axis=1) - alts.sum(axis=1), alts])

    def add(
        self,
        number: int,
        sites: Sites,
        stored: CallStore,
        chunk: Chunk,
        verdicts: list[Verdict],
        frequencies: dict[tuple[int, int], float] | None,
    ) -> None:
        links = [link for verdict in verdicts for link in verdict.links]
        if not links:
            return
        true = Calls(
            *(x[:, self.order] for x in stored.read(np.array([link.site for link in links])))
        )
        records = [link.record for link in links]
        got, sets = chunk.alleles[records], self.file.phase_sets(chunk)[records]
        rows = []
        for i, (site, record, recode) in enumerate(links):
            if recode != (0, 1) or len(sites.alleles[site]) > 2:
                got[i] = np.array([*recode, ABSENT, MISSING], np.int8)[got[i]]
                # A split record says nothing of the truth's other ALT alleles.
                true.alleles[i][(true.alleles[i] > 0) & ~np.isin(true.alleles[i], recode)] = 0
            if (stated := self._stated(chunk, record)) is not None:
                rows += [(i, code, stated[:, a]) for a, code in enumerate(recode) if code > 0]
        known = (true.alleles != MISSING).all(axis=2)
        if rows:
            at, codes, dosage = map(np.array, zip(*rows, strict=True))
            copies = (true.alleles[at] == codes[:, None, None]).sum(axis=2) * known[at]
            ploidy = (true.alleles[at] != ABSENT).sum(axis=2) * known[at]
            frequency = copies.sum(axis=1) / ploidy.sum(axis=1).clip(1)
            if frequencies is not None:
                frequency = np.array(
                    [frequencies.get((links[i].site, code), 0) for i, code, _ in rows]
                )
            self.dosages.add(frequency, np.where(known[at], copies, np.nan), dosage, ploidy)
        straight = (got == true.alleles).all(axis=2)
        same = known & (straight | (got[..., ::-1] == true.alleles).all(axis=2))
        self.calls += int((known & (got != MISSING).all(axis=2)).sum())
        self.agree += int(same.sum())
        heterozygous = same & true.heterozygous
        self.heterozygous += int(heterozygous.sum())
        row, sample = np.nonzero(heterozygous & (sets > 0))
        columns = sample, 0 * row + number, sets[row, sample], true.sets[row, sample]
        self.phased.append(
            np.stack([*columns, chunk.sites.positions[records][row], straight[row, sample]]).astype(
                np.int32
            )
        )

    def rows(self) -> Iterator[Row]:
        for name, (value, count) in self.dosages.r2().items():
            yield "r2", name, value, count
        yield "concordance", "all", self.agree / max(self.calls, 1), self.calls
        table = np.hstack(self.phased)
        yield (
            "fraction_phased",
            "all",
            table.shape[1] / max(self.heterozygous, 1),
            self.heterozygous,
        )
        table = table[:, np.lexsort(table[4::-1])]
        opens = np.diff(table[:4], prepend=-1) != 0
        firsts = np.flatnonzero(opens[:3].any(axis=0))
        lengths = np.maximum.reduceat(table[4], firsts) - np.minimum.reduceat(table[4], firsts)
        yield "n50", "all", metrics.n50(lengths), len(lengths)
        judged = table[3] > 0
        sample, block = table[0, judged], np.cumsum(opens.any(axis=0))[judged]
        errors = metrics.phase_errors(block, table[5, judged].astype(bool))
        if errors.pairs:
            yield "switch_error", "all", errors.switch_errors / errors.pairs, errors.pairs
            yield "long_switches", "all", errors.long_switches, errors.pairs
            yield "flips", "all", errors.flips, errors.pairs
            ambiguous = np.bincount(block)[block] > 1
            n_samples, wrong = (
                len(np.unique(sample[x])) for x in (ambiguous, np.isin(block, errors.wrong_blocks))
            )
            yield "ihp", "all", wrong / n_samples, n_samples
            yield "igp", "all", errors.misphased / ambiguous.sum(), int(ambiguous.sum())


def compare(
    truth: PathLike,
    result: PathLike,
    out: PathLike | None,
    *,
    ref: PathLike | None = None,
    region: str | None = None,
    samples: Samples = None,
    report: PathLike | None = None,
    picture: PathLike | None = None,
) -> None:
    """Write a table of accuracy over the samples and sites that both files have."""
    Inputs(ref, result, samples=samples, report=report).check_outputs(out, picture, also=[truth])
    figures.check(picture)
    where = parse_region(region)
    with Account(report) as account, contextlib.ExitStack() as stack:
        sources = [stack.enter_context(Source(path)) for path in (truth, result)]
        known, given = (VariantFile(source).all_samples for source in sources)
        names = [given[i] for i in choose_samples(samples, given, sources[1].name)]
        if samples is None and not (names := sorted(set(names) & set(known))):
            raise InputError(
                f"the files share no sample: {truth} has {listed(known)}; "
                f"{result} has {listed(given)}"
            )
        true_file, file = (VariantFile(source, names) for source in sources)
        truths = read_targets(true_file, where, stack)
        numbers = {contig_key(sites.contig): i for i, (sites, _) in enumerate(truths)}
        frequencies = (
            None if ref is None else _panel_frequencies(ref, [sites for sites, _ in truths])
        )
        places = {name.casefold(): i for i, name in enumerate(true_file.samples)}
        places |= {name: i for i, name in enumerate(true_file.samples)}
        comparison = _Comparison(
            file, np.array([places.get(x, places[x.casefold()]) for x in file.samples])
        )
        bar = stack.enter_context(progress("Comparing", "sites"))
        for chunk in file.chunks(where):
            found: dict[int, Verdict] = {}
            if (number := numbers.get(contig_key(chunk.sites.contig))) is not None:
                matching.match_piece(truths[number][0], 0, chunk.sites, found)
            verdicts = matching.settle(
                chunk.sites, found, fix_strand=False, flips=False, swaps=False
            )
            for i, verdict in enumerate(verdicts):
                account.add(
                    "result",
                    verdict.outcome,
                    verdict.reason.replace("panel", "truth"),
                    chunk.sites,
                    [i],
                )
            if number is not None:
                comparison.add(
                    number,
                    *truths[number],
                    chunk,
                    verdicts,
                    None if frequencies is None else frequencies[number],
                )
            bar.update(len(chunk.sites))
        if not comparison.phased:
            raise InputError(
                f"the files share no site: {truth} has {describe(true_file.spans)}; {result} has "
                f"{describe(file.spans)}. Check that both are on the same genome build."
            )
        rows = list(comparison.rows())
        with output.table(out, ("metric", "bin", "value", "count")) as write:
            for metric, name, value, count in rows:
                write(metric, name, value if isinstance(value, int) else f"{value:.5g}", count)
        figures.save(picture, lambda: plot.accuracy(rows))
    account.show()
