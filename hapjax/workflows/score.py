"""Score target haplotypes under the Li-Stephens model."""

import numpy as np

from hapjax.core.alleles import MISSING
from hapjax.io import output
from hapjax.io.streams import PathLike
from hapjax.ls import streaming
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.queries import Rates, long_batches, shelved_panels


def score(inputs: Inputs, out: PathLike | None, rates: Rates, *, leave_out: bool = False) -> None:
    """Write each haplotype's log-likelihood, a row for each contig."""
    inputs.check_outputs(out, also=[rates.file])
    columns = "sample", "haplotype", "contig", "sites", "log_likelihood"
    with (
        open_study(inputs, uses_map=rates.switch is None, learned=rates.learned) as study,
        output.table(out, columns) as write,
    ):
        for matched, panel in shelved_panels(study):
            params = rates.params(study, matched, panel)
            for labels, queries in long_batches(study, matched, panel, "Scoring", leave_out):
                values = streaming.log_likelihood(panel, queries, params)
                counts = np.sum([(queries.read(x) != MISSING).sum(1) for x in panel.windows], 0)
                for label, count, value in zip(labels, counts, values, strict=True):
                    write(*label, matched.name, count, f"{value:.4f}")
