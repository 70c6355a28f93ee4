"""Every public function against every transformation, as the table in the docs states it."""

import inspect
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hapjax as hj
from tests import transformations
from tests.cases import related, thorough
from tests.transformations import CALLS

TABLE = (Path(__file__).parent.parent / "docs/jax.md").read_text().splitlines()
FROM_FILES = {"impute_files", "limits", "read_panel", "read_pbwt", "write_index"}


def twice(function, argument, compilations):
    function(argument)
    compilations.clear()
    result = function(argument)
    assert not compilations, "the second call compiled"
    return result


def public_functions(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_functions(value, f"{prefix}{name}.")
        elif callable(value) and not inspect.isclass(value):
            yield prefix + name


def test_the_table_has_every_public_function():
    assert set(public_functions(hj)) - FROM_FILES == set(CALLS)


def check_traced(call, expected, compilations):
    chex.assert_trees_all_close(jax.jit(call.function)(call.batch), expected, rtol=1e-4, atol=1e-6)
    mapped = twice(jax.vmap(call.function), call.batch, compilations)
    if call.draws:
        chex.assert_trees_all_equal_shapes(mapped, expected)
    else:
        chex.assert_trees_all_close(mapped, expected, rtol=1e-4, atol=1e-6)


def check_bad_values_and_odd_batches(call, expected):
    """For a function of alleles: a bad item gets no clean answer, and no items get none."""
    bad = call.batch.copy()
    bad[1, 2] = 7
    with pytest.raises(hj.InputError):
        call.function(bad)
    found = jax.jit(call.function)(bad)
    if hasattr(found, "overflow"):
        assert found.overflow.tolist() == [False, True]
    else:
        for leaf in jax.tree.leaves(found):
            assert (np.isnan(leaf[1]) if leaf.dtype.kind == "f" else leaf[1] == -1).all()
    empty = jax.tree.leaves(call.function(call.batch[:0]))
    assert [x.shape for x in empty] == [(0, *x.shape[1:]) for x in jax.tree.leaves(expected)]


def check_derivatives(call, compilations):
    def scalar(rate):
        floats = [x for x in jax.tree.leaves(call.of_rate(rate)) if x.dtype.kind == "f"]
        return sum((x.ravel() * jnp.cos(jnp.arange(x.size, dtype=x.dtype))).sum() for x in floats)

    rate, step = np.float32(0.2), np.float32(0.005)
    expected = float(scalar(rate + step) - scalar(rate - step)) / (2 * step)
    assert twice(jax.grad(scalar), rate, compilations) == pytest.approx(
        expected, rel=0.02, abs=1e-3
    )
    assert jax.eval_shape(jax.jacfwd(scalar), rate).shape == ()
    assert jax.eval_shape(jax.grad(jax.grad(scalar)), rate).shape == ()
    assert np.isnan(jax.grad(scalar)(np.float32(-3))), "a rate out of range"


def test_the_docs_print_the_table():
    assert [name for name in CALLS if transformations.row(name, CALLS[name]()) not in TABLE] == []


# These share their code with a row that always runs, and take long to compile.
SLOW = {"ls.posterior", "ls.group_posterior", "ls.diploid.posterior", "ls.diploid.viterbi"}
SLOW |= {"ls.diploid.sample", "surface.diploid", "ls.diploid.log_likelihood", "ancestry.posterior"}


@pytest.mark.parametrize("name", [thorough(name) if name in SLOW else name for name in CALLS])
def test_a_function_does_what_the_table_says(name, compilations):
    call = CALLS[name]()
    expected = twice(call.function, call.batch, compilations)
    if not call.traces:
        for transform in (jax.jit, lambda f: lambda x: jax.vmap(f)(x[None])):
            with pytest.raises(hj.InputError, match="trace"):
                transform(call.function)(call.batch)
        return
    check_traced(call, expected, compilations)
    if call.batch.dtype.kind == "i":
        check_bad_values_and_odd_batches(call, expected)
    if call.of_rate is not None:
        check_derivatives(call, compilations)


def test_masked_alleles_are_missing():
    panel, queries, params = transformations.PANEL, transformations.QUERIES, transformations.PARAMS
    hidden = np.arange(8)[None] % 3 == np.arange(2)[:, None]
    expected = hj.ls.log_likelihood(panel, np.where(hidden, -1, queries), params, "sparse")
    masked = np.ma.masked_array(queries, hidden)
    for given in (masked, list(masked)):
        np.testing.assert_array_equal(
            hj.ls.log_likelihood(panel, given, params, "sparse"), expected
        )
    with pytest.raises(hj.InputError, match="masked"):
        hj.Panel.from_array(masked)


def test_windows_of_one_size_share_their_programs(schedule, compilations):
    alleles, queries = related(7, 480, 200, 2)
    whole = hj.Panel.from_array(alleles)
    for start in range(0, 480, 120):
        window = slice(start, start + 120)
        hj.ls.log_likelihood(whole.subset(sites=window), queries[:, window], transformations.PARAMS)
        assert bool(compilations) == (start == 0)
        compilations.clear()
