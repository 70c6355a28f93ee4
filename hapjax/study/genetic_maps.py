"""The genetic map of each contig of a run."""

from collections.abc import Mapping, Sequence

from hapjax.core.errors import InputError
from hapjax.io.maps import UNIFORM, GeneticMap, MapFile
from hapjax.io.streams import PathLike
from hapjax.panel.sites import Sites, pair_contigs
from hapjax.study.report import log


class Maps:
    """Maps that were learned, those of a file, or else 1 cM/Mb."""

    def __init__(self, path: PathLike | None) -> None:
        self._file = None if path is None else MapFile(path)
        self._contigs: dict[str, GeneticMap] = {}

    def load(
        self,
        contigs: Sequence[str],
        learned: Mapping[str, GeneticMap] | None = None,
        *,
        haploid: Sequence[str] = (),
        untyped: Sequence[str] = (),
    ) -> None:
        """Check now that the map serves these contigs, and not after hours of work.

        It need not have those of them that are `haploid`, nor the `untyped` ones besides.
        """
        learned = learned or {}
        self._contigs = {name: learned[own] for name, own in pair_contigs(contigs, learned).items()}
        contigs = [name for name in contigs if name not in self._contigs]
        file, self._file = self._file, None
        if file is None:
            if contigs:
                log.info("No genetic map was given: assuming 1 cM/Mb")
            return
        if not file.names_contigs:
            contigs, untyped = [name for name in contigs if name not in haploid] or contigs, ()
            if len(contigs) > 1:
                raise InputError(
                    f"{file.name} has no chromosome column, but the run has {len(contigs)} "
                    "contigs; choose one with --region"
                )
        for name in (*contigs, *untyped):
            try:
                self._contigs[name] = file.contig(name)
            except InputError as error:
                if name in haploid:
                    log.warning("assuming 1 cM/Mb on the haploid contig %s: %s", name, error)
                elif name not in untyped:
                    raise

    def warn_if_beside(self, sites: Sites) -> None:
        """Warn of a map that has no point among a contig's sites, nor one on each side of them."""
        if sites.contig not in self._contigs:
            return
        first, last = sites.positions[[0, -1]].tolist()
        start, end = map(int, self._contigs[sites.contig].positions[[0, -1]])
        if end < first or last < start:
            log.warning(
                "the genetic map of contig %s covers %s, wholly beside the sites at %s, so only "
                "its mean rate is used; are both on one genome build, and in base pairs?",
                sites.contig,
                f"{start:,}-{end:,}",
                f"{first:,}-{last:,}",
            )

    def __getitem__(self, contig: str) -> GeneticMap:
        return self._contigs.get(contig, UNIFORM)
