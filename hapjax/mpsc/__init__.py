"""Haplotype threading by minimal positional substring covers."""

from hapjax.mpsc.covers import best_templates, cover, required_regions, set_maximal_matches
from hapjax.mpsc.graph import Graph
from hapjax.mpsc.segments import Segments, carriers
from hapjax.mpsc.smoothing import smooth, smooth_queries

__all__ = [
    "Graph",
    "Segments",
    "best_templates",
    "carriers",
    "cover",
    "required_regions",
    "set_maximal_matches",
    "smooth",
    "smooth_queries",
]
