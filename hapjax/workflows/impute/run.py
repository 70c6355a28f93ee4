"""Impute target files from a panel."""

import functools
from collections.abc import Callable, Sequence

from hapjax.core import checks
from hapjax.core.errors import InputError
from hapjax.core.limits import limits
from hapjax.imputation.calibration import IDENTITY
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.voting import SOLUTIONS, Voting
from hapjax.io import dosages
from hapjax.io.selection import Regions, Samples
from hapjax.io.streams import PathLike
from hapjax.io.variants import as_typed
from hapjax.study import evidence, matching, parameters, resuming, sharing, windows
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.panel_files import PanelPaths
from hapjax.workflows.impute import kept
from hapjax.workflows.impute.imputer import Imputer, ImputeSettings

_REGION_FLANK = 1_000_000


def impute_files(
    ref: PanelPaths,
    target: PathLike,
    out: PathLike | None,
    *,
    map: PathLike | None = None,
    region: Regions = None,
    samples: Samples = None,
    ref_samples: Samples = None,
    drop_incomplete: bool = False,
    fix_strand: bool = False,
    report: PathLike | None = None,
    fields: str | Sequence[str] = "GT,DS",
    params: PathLike | None = None,
    save_params: PathLike | None = None,
    keep: PathLike | None = None,
    exact: bool = False,
    method: str = "ls",
    solutions: str = "length_maximal",
    min_support: int = 1,
    smooth: bool = False,
    seed: int = 0,
    allow_few_matches: bool = False,
) -> None:
    """Impute a target file from a panel, as `hapjax impute` does; its options are the arguments.

    `ref` may be several files, such as one for each chromosome, and `region` several regions.
    """
    voting = _voting(method, solutions, min_support, smooth)
    if voting is not None and (params or save_params):
        raise InputError("--params and --save-params need --method ls")
    if voting is not None and keep is not None:
        raise InputError("--keep needs --method ls")
    choices = region, samples, ref_samples, drop_incomplete, fix_strand
    inputs = Inputs(ref, target, map, *choices, report, allow_few_matches)
    inputs.check_outputs(out, save_params, also=[params])
    fields = dosages.parse_fields(fields)
    settings = ImputeSettings(fields, voting, exact, seed, windows.budget(), keep)
    _impute(inputs, out, settings, params, save_params)


def _voting(method: str, solutions: str, min_support: int, smooth: bool) -> Voting | None:
    checks.choice("method", method, ("ls", "mpsc"))
    checks.choice("solutions", solutions, SOLUTIONS)
    voting = Voting(solutions, checks.count("min_support", min_support), smooth)
    if method == "ls" and voting != Voting():
        raise InputError("--solutions, --min-support and --smooth need --method mpsc")
    return voting if method == "mpsc" else None


def _impute(
    inputs: Inputs,
    out: PathLike | None,
    settings: ImputeSettings,
    params: PathLike | None,
    save_params: PathLike | None,
) -> None:
    given, maps = (None, {}) if params is None else parameters.load(params)
    run = resuming.identify(inputs, settings, params)
    opened = open_study(inputs, flank=_REGION_FLANK, learned=maps, keeps=matching.is_no_duplicate)
    with opened as study, limits(memory=settings.memory // 2):
        evidence.warn_of_targets_in_panel(study.target.samples, study.typed_contigs)
        imputer = Imputer(study, settings)
        if not imputer.imputed_contigs:
            raise InputError(f"the panel has no sites in the region {as_typed(inputs.region)}")

        def tune_and_write(work: sharing.Workshare) -> None:
            tuning = _shared_tuning(work, imputer, given, settings)
            imputer.write(work, tuning)
            if save_params is not None and work.is_leader:
                parameters.save(save_params, parameters.FittedParameters(tuning(), maps))

        sharing.share(out, run, tune_and_write)


def _shared_tuning(
    work: sharing.Workshare, imputer: Imputer, given: Tuning | None, settings: ImputeSettings
) -> Callable[[], Tuning]:
    """Process 0 tunes, if need be. The others wait for it only when they ask for the result."""
    fixed = given or Tuning()
    if settings.voting is not None or fixed.calibration is not IDENTITY:
        return lambda: fixed
    if work.is_leader and work.takes("tuning"):
        work.keep("tuning", kept.as_arrays(imputer.tune(given)))
    return functools.cache(lambda: kept.as_tuning(work.kept("tuning")))
