"""Account for the sites of a run, and compute nothing."""

from hapjax.study import evidence, matching
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.report import log


def check(inputs: Inputs) -> None:
    """Read everything that a run would, and give the account that `impute` would."""
    inputs.check_outputs()
    with open_study(inputs, keeps=matching.is_no_duplicate) as study:
        evidence.warn_of_targets_in_panel(study.target.samples, study.typed_contigs)
        for matched in study.typed_contigs:
            for piece in range(len(matched.panel_contig.pieces)):
                study.index.piece(matched.panel_contig, piece)
            log.info(
                "Contig %s: %s of %s panel sites are typed; %d of %d samples need phasing",
                matched.name,
                f"{len(matched.typed):,}",
                f"{matched.span[1] - matched.span[0]:,}",
                matched.call_store.facts.unphased.sum(),
                len(study.target.samples),
            )
