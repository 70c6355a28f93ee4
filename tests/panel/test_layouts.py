"""The layouts that kernels run on, and a panel's way through JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hapjax as hj
from hapjax.panel import core, layouts
from tests.cases import related
from tests.files import study

ALLELES = related(0, 203, 1100, 1, n_alleles=3)[0]
PANEL = hj.Panel.from_array(ALLELES)


def test_every_layout_holds_the_panel(schedule):
    blocks = core.layout(PANEL)
    assert isinstance(blocks, layouts.EvenBlocks) == (schedule == "gpu")
    rows = jax.jit(lambda x: layouts.SiteRows.of(x).rows(jnp.arange(203)))(blocks)
    np.testing.assert_array_equal(rows, ALLELES)


def test_the_schedule_may_change_inside_a_traced_function():
    def rows(panel):
        with hj.limits(schedule="gpu"):
            return layouts.SiteRows.of(core.layout(panel)).rows(jnp.arange(203))

    np.testing.assert_array_equal(jax.jit(rows)(PANEL), ALLELES)


def test_windows_of_a_file_share_a_program_and_keep_their_labels(tmp_path, schedule):
    path, traces = study()[0].write(tmp_path / "vcf"), []

    @jax.jit
    def unchanged(panel):
        traces.append(panel.sites)
        return panel

    for start in (0, 30, 60, 0):
        window = hj.read_panel(path).subset(sites=slice(start, start + 50))
        back = unchanged(window)
        assert (back.sites, back.names) == (window.sites, window.names)
        np.testing.assert_array_equal(back.to_array(), window.to_array())
    assert traces == [None]
    np.testing.assert_array_equal(back.subset(sites=[3, 9]).to_array(), window.to_array()[[3, 9]])


def test_a_bad_schedule_is_named():
    with pytest.raises(hj.InputError, match="schedule"), hj.limits(schedule="tpu"):
        pass
