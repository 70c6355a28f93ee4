"""ProbHap: phasing a sample from its reads, with exact confidence scores."""

from hapjax.probhap.likelihood import log_likelihood
from hapjax.probhap.model import phase
from hapjax.probhap.polishing import polish
from hapjax.probhap.refine import prune, recalibrate
from hapjax.probhap.scores import Phasing

__all__ = ["Phasing", "log_likelihood", "phase", "polish", "prune", "recalibrate"]
