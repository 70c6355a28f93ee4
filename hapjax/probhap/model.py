"""Phase samples from their reads (Kuleshov 2014)."""

import math
from collections.abc import Sequence
from typing import overload

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from hapjax.core import checks, tiles
from hapjax.core.errors import InputError
from hapjax.probhap import exact, scores, thinning
from hapjax.probhap.exact import Marginals, WeightedBlocks
from hapjax.probhap.fragments import Fragments, checked_list, probabilities
from hapjax.probhap.junction import MAX_WIDTH
from hapjax.probhap.scores import Phasing
from hapjax.probhap.thinning import ThinnedReads

_MEC_ERROR = 1 / (1 + math.e)
"""With log odds of 1 for every call, the likeliest assignment corrects fewest (section 5.1)."""

Errors = Float[ArrayLike, " calls"]


def refuse_tracing(function: str, samples: list[Fragments]) -> None:
    if tiles.is_traced([sample.error for sample in samples]):
        raise InputError(
            f"probhap.{function} cannot be traced: it thins and scores reads on the host. "
            "probhap.log_likelihood can be"
        )


def _with_score_errors(
    samples: list[Fragments], errors: Errors | Sequence[Errors | None] | None
) -> list[Fragments | None]:
    """Each sample under the errors that it is to be scored by, if those are not its own."""
    if errors is None:
        return [None] * len(samples)
    if not isinstance(errors, list | tuple) or len(errors) != len(samples):
        raise InputError(f"score_error must be a list of {len(samples)}, as fragments is")
    return [
        None if x is None else sample.with_error(probabilities("score_error", x, len(sample.read)))
        for sample, x in zip(samples, errors, strict=True)
    ]


def _solve(
    thinned: list[ThinnedReads],
    rescored: list[Fragments | None],
    sum_alleles: bool,
    max_coverage: int,
) -> list[tuple[Marginals, Marginals]]:
    """Each sample's solution under its stated errors, and under those that it is scored by."""
    stated = [WeightedBlocks(x.blocks, x.calls.weight, len(x.owner), sum_alleles) for x in thinned]
    again = {
        i: stated[i]._replace(weights=thinned[i].weights_under(sample), sum_alleles=False)
        for i, sample in enumerate(rescored)
        if sample is not None
    }
    solved = exact.solve([*stated, *again.values()], max_coverage)
    scored = dict(zip(again, solved[len(stated) :], strict=True))
    return [(best, scored.get(i, best)) for i, best in enumerate(solved[: len(stated)])]


def _is_optimal(thinned: ThinnedReads, objective: str, max_coverage: int) -> bool:
    """Alleles can be summed out only in a block that is solved over sites."""
    fits_over_sites = bool((thinned.blocks.most_reads <= max_coverage).all())
    return thinned.is_whole and (objective != "origins" or fits_over_sites)


@overload
def phase(
    fragments: Fragments,
    *,
    objective: str = ...,
    majority: bool = ...,
    max_coverage: int = ...,
    score_error: Errors | None = ...,
) -> Phasing: ...
@overload
def phase(
    fragments: Sequence[Fragments],
    *,
    objective: str = ...,
    majority: bool = ...,
    max_coverage: int = ...,
    score_error: Sequence[Errors | None] | None = ...,
) -> list[Phasing]: ...
def phase(
    fragments: Fragments | Sequence[Fragments],
    *,
    objective: str = "likelihood",
    majority: bool = False,
    max_coverage: int = 12,
    score_error: Errors | Sequence[Errors | None] | None = None,
) -> Phasing | list[Phasing]:
    """The most likely haplotype and read origins, with exact posteriors.

    Reads are thinned and scored on the host, so this cannot be traced. An error counts as at least
    1e-12 from 0 and 1, so that any calls can be phased.

    Args:
        fragments: One sample's calls, or a list of samples. A list is solved in shared batches,
            and gives a list of the results that each would have alone.
        objective: "likelihood" maximises over alleles and origins together, as the paper does.
            "mec" minimises the number of corrected calls, whatever their qualities. "origins" sums
            alleles out while it maximises over origins. A block that fits `max_coverage` only
            because its reads are short takes "likelihood" instead; `log_likelihood` is then NaN.
        majority: Then give each site the allele that most calls support, and none on a tie.
        max_coverage: At most 16. Cost doubles with each read that spans a site or, if that is
            fewer, each site that a read spans. A wider block has its reads merged, and then some
            set aside; those still vote on each allele.
        score_error: Other error rates, such as `recalibrate` learns, under which to give the
            posteriors. The haplotype, `confidence` and `emission` still follow the stated ones.
            For a list of samples it is a list too, in which an entry may be None.

    Example:
        >>> from hapjax import Fragments
        >>> found = phase(Fragments.from_matrix([[0, 1, -1], [-1, 0, 0]], 0.01))
        >>> found.haplotype.tolist(), found.origin.tolist()
        ([0, 1, 1], [0, 1])
    """
    samples, is_single = checked_list(fragments), isinstance(fragments, Fragments)
    rescored = _with_score_errors(samples, [score_error] if is_single else score_error)  # type: ignore[list-item]
    refuse_tracing("phase", [*samples, *filter(None, rescored)])
    checks.choice("objective", objective, ("likelihood", "origins", "mec"))
    if checks.count("max_coverage", max_coverage, 2) > MAX_WIDTH:
        raise InputError(f"max_coverage must be at most {MAX_WIDTH}, not {max_coverage}")
    if objective == "mec":
        samples = [sample.with_error(_MEC_ERROR) for sample in samples]

    thinned = [thinning.thin(sample, max_coverage) for sample in samples]
    solutions = _solve(thinned, rescored, objective == "origins", max_coverage)
    results = []
    for sample, reads, (best, scored) in zip(samples, thinned, solutions, strict=True):
        found = scores.phasing(sample, reads, best, scored, majority)
        if scored is best and _is_optimal(reads, objective, max_coverage):
            total = scores.log_likelihood(sample, reads.blocks, best)
            found = found._replace(log_likelihood=np.float64(total))
        results.append(found)
    return results[0] if is_single else results
