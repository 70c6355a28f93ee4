"""Phasing a cohort with a variable-order Markov model."""

from hapjax.vmm.em import Fit, fit
from hapjax.vmm.inference import log_likelihood, phase, posterior
from hapjax.vmm.model import Model

__all__ = ["Fit", "Model", "fit", "log_likelihood", "phase", "posterior"]
