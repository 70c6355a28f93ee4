"""Phasing a cohort with a variable-order Markov model."""

from hapjax.vmm.em import Fit, fit, log_likelihood, phase, posterior
from hapjax.vmm.fragments import Model

__all__ = ["Fit", "Model", "fit", "log_likelihood", "phase", "posterior"]
