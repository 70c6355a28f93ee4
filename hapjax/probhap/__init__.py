"""ProbHap: phasing one sample from its reads, with exact confidence scores."""

from hapjax.probhap.model import Phasing, phase
from hapjax.probhap.refine import prune, recalibrate

__all__ = ["Phasing", "phase", "prune", "recalibrate"]
