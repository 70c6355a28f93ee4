"""The Li-Stephens haplotype copying model."""

from hapjax.ls import diploid
from hapjax.ls.fitting import Fit, fit
from hapjax.ls.haploid import (
    allele_posterior,
    group_posterior,
    log_likelihood,
    posterior,
    sample,
    viterbi,
)
from hapjax.ls.params import Params
from hapjax.ls.paths import Paths

__all__ = [
    "Fit",
    "Params",
    "Paths",
    "allele_posterior",
    "diploid",
    "fit",
    "group_posterior",
    "log_likelihood",
    "posterior",
    "sample",
    "viterbi",
]
