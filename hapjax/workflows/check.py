"""Account for the sites of a run, and compute nothing."""

from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.report import log


def check(inputs: Inputs) -> None:
    """Read everything that a run would, and give its account."""
    inputs.check_outputs()
    with open_study(inputs) as study:
        for shared in study.typed_contigs:
            assert shared.contig is not None
            for piece in range(len(shared.contig.pieces)):
                study.index.piece(shared.contig, piece)
            log.info(
                "Contig %s: %s of %s panel sites are typed; %d of %d samples need phasing",
                shared.records.contig,
                f"{len(shared.typed):,}",
                f"{shared.span[1] - shared.span[0]:,}",
                shared.stored.unphased.sum(),
                len(study.target.samples),
            )
