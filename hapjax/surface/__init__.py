"""The Li-Stephens solution surface: every optimal path, over all switch penalties β."""

from hapjax.surface.losses import imputation_error, switch_error
from hapjax.surface.result import Surface, beta
from hapjax.surface.solve import diploid, haploid, paths

__all__ = ["Surface", "beta", "diploid", "haploid", "imputation_error", "paths", "switch_error"]
