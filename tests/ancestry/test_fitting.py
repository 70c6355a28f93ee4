"""What is learned from the panel, and from the targets."""

import numpy as np
import pytest

import hapjax as hj
from hapjax.ancestry import fitting
from tests.ancestry.cases import admixed


def fitted(case, panel=None):
    panel = hj.Panel.from_array(case.panel if panel is None else panel)
    return hj.ancestry.fit(panel, case.groups, case.targets.T, case.positions / 1e6)


@pytest.mark.parametrize("generations", [4, 40])
def test_the_admixture_is_found(generations):
    case = admixed(generations)
    params, history, own = fitted(case)
    assert float(params.generations) == pytest.approx(generations, rel=0.3)
    assert float(params.proportions[1]) == pytest.approx(case.ancestry.mean(), abs=0.03)
    assert np.corrcoef(own[:, 1], case.ancestry.mean(0))[0, 1] > 0.9
    assert history[-1] > history[0]
    posterior = case.contig().expectations(case.targets.T, params).posterior
    is_right = posterior.argmax(2) == case.ancestry.T
    assert is_right.mean() > 1 - generations / 300
    assert posterior.max(2).mean() == pytest.approx(is_right.mean(), abs=0.02)


def test_an_ancestry_learns_to_copy_its_relatives_in_another_group():
    case = admixed()
    shuffled = case.panel[:, np.r_[:20, 30:40, 20:30, 40:60]]
    apart, mixed = (np.asarray(fitted(case, x).params.copying.weights) for x in (None, shuffled))
    assert apart[[0, 1], [1, 0]].max() < 0.02
    assert mixed[[0, 1], [1, 0]].min() > 0.1


def test_samples_beyond_the_first_few_get_proportions_of_their_own():
    shares = np.tile([0.05, 0.95], 20)
    case = admixed(60, shares, n_targets=40)
    contig = case.contig()

    def batches(samples):
        yield fitting.TargetBatch(contig, case.targets.T[samples], np.array(samples))

    found = fitting.learn(contig, batches, 40, 0).proportions[:, 1]
    assert (found[1::2] - found[::2]).min() > 0.3


def test_targets_unlike_any_group_copy_more_widely():
    """Their founders were mixed a thousand generations ago, so each site is from either group."""
    case = admixed()
    strangers = case._replace(targets=admixed(1000).targets)
    usual, wide = (np.asarray(fitted(x).params.copying.weights) for x in (case, strangers))
    assert usual[[0, 1], [1, 0]].max() < 0.02
    assert wide[[0, 1], [1, 0]].min() > 0.04
