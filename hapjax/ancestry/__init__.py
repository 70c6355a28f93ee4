"""Local ancestry: a hidden ancestry along each haplotype, and Li-Stephens copying within it."""

from hapjax.ancestry.fitting import AdmixtureFit, fit
from hapjax.ancestry.inference import log_likelihood, posterior
from hapjax.ancestry.model import Admixture, Copying

__all__ = ["Admixture", "AdmixtureFit", "Copying", "fit", "log_likelihood", "posterior"]
