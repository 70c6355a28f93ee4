"""The Li-Stephens haplotype copying model."""

from hapjax.ls import diploid
from hapjax.ls.fitting import Fit, fit
from hapjax.ls.haploid import log_likelihood, posterior, sample, viterbi
from hapjax.ls.params import Params
from hapjax.ls.problem import Paths

__all__ = [
    "Fit",
    "Params",
    "Paths",
    "diploid",
    "fit",
    "log_likelihood",
    "posterior",
    "sample",
    "viterbi",
]
