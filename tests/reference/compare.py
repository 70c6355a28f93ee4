"""The table of `hapjax compare`, from whole arrays of diploid, biallelic calls on one contig."""

import collections

import numpy as np

from hapjax import metrics


def dosage_rows(truth, dosage, frequency):
    minor, lower = np.minimum(frequency, 1 - frequency), 0
    x, y = (np.where(frequency[:, None] > 0.5, 2 - v, v) for v in (truth, dosage))
    for name, upper in metrics.MAF_BINS.items():
        used = np.isfinite(x + y) & ((lower < minor) & (minor <= upper))[:, None]
        if used.any():
            yield name, (np.corrcoef(x[used], y[used])[0, 1] ** 2, used.any(axis=1).sum())
        lower = upper


def table(positions, true, true_sets, found, sets, dosage, frequency):
    """Each metric's value and count. Calls are -1 if missing, and sets are 0 if unphased."""
    known = true.min(axis=2) >= 0
    rows = dict(dosage_rows(np.where(known, true.sum(axis=2), np.nan), dosage, frequency))
    called = known & (found.min(axis=2) >= 0)
    right = called & (found.sum(axis=2) == true.sum(axis=2))
    heterozygous = right & (true.sum(axis=2) == 1)
    spans, blocks = collections.defaultdict(list), collections.defaultdict(list)
    for site, sample in np.argwhere(heterozygous & (sets > 0)):
        spans[sample, sets[site, sample]].append(positions[site])
        if true_set := true_sets[site, sample]:
            straight = found[site, sample, 0] == true[site, sample, 0]
            blocks[sample, sets[site, sample], true_set].append(straight)
    blocks = {key: sides for key, sides in blocks.items() if len(sides) > 1}
    sizes, samples = list(map(len, blocks.values())), np.array([key[0] for key in blocks])
    errors = metrics.phase_errors(
        np.repeat(np.arange(len(sizes)), sizes), np.concatenate(list(blocks.values()))
    )
    return rows | {
        "concordance": (right.sum() / called.sum(), called.sum()),
        "fraction_phased": (sum(map(len, spans.values())) / heterozygous.sum(), heterozygous.sum()),
        "n50": (metrics.n50(np.array([np.ptp(x) for x in spans.values()])), len(spans)),
        "switch_error": (errors.switch_errors / errors.pairs, errors.pairs),
        "long_switches": (errors.long_switches, errors.pairs),
        "flips": (errors.flips, errors.pairs),
        "ihp": (len(set(samples[errors.wrong_blocks])) / len(set(samples)), len(set(samples))),
        "igp": (errors.misphased / sum(sizes), sum(sizes)),
    }
