"""The GPU planner, on programs whose costs are known, and the sweep, on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hapjax as hj
from benchmarks.gpu import calls, catalogue, forecast, h100, plan, sweep
from benchmarks.gpu.catalogue import Budget
from benchmarks.gpu.workloads import DISTINCT, Workload
from hapjax.core import schedules
from hapjax.imputation.sampled import SampledModel
from tests.cases import related

PROGRAM = """HloModule example

%row (table: f32[1000,256], at: s32[]) -> f32[1,256] {
  %table = f32[1000,256]{1,0} parameter(0)
  %at = s32[] parameter(1)
  ROOT %slice = f32[1,256]{1,0} dynamic-slice(%table, %at, %at), dynamic_slice_sizes={1,256}
}

%body (state: (s32[], f32[1000,256])) -> (s32[], f32[1000,256]) {
  %state = (s32[], f32[1000,256]{1,0}) parameter(0)
  %i = s32[] get-tuple-element(%state), index=0
  %x = f32[1000,256]{1,0} get-tuple-element(%state), index=1
  %one = f32[1,256]{1,0} fusion(%x, %i), kind=kLoop, calls=%row
  %two = f32[1,256]{1,0} fusion(%x, %i), calls=%row, backend_config={"cost":[{"exec_time_us":7.5}]}
  ROOT %next = (s32[], f32[1000,256]{1,0}) tuple(%i, %x)
}

ENTRY %main (a: f32[8192,4096], s: (s32[], f32[1000,256])) -> f32[8192,8192] {
  %a = f32[8192,4096]{1,0} parameter(0)
  %s = (s32[], f32[1000,256]{1,0}) parameter(1)
  %copy = f32[8192,4096]{1,0} copy(%a)
  %loop = (s32[], f32[1000,256]{1,0}) while(%s), body=%body, c={"known_trip_count":{"n":"10"}}
  ROOT %product = f32[8192,8192]{1,0} custom-call(%a, %a), c={"lhs_contracting_dimensions":["1"]}
}
"""


def test_each_launch_is_priced_by_xla_or_by_its_bytes_and_arithmetic():
    found = forecast.from_text(PROGRAM)
    copy = 2 * 8192 * 4096 * 4 / h100.BYTES_A_SECOND
    row = (2 * 256 * 4 + 4) / h100.BYTES_A_SECOND
    product = 2 * 8192 * 8192 * 4096 / h100.OPERATIONS_A_SECOND
    assert [x.seconds for x in found.kernels] == pytest.approx([copy, row, 7.5e-6, product])
    assert (found.launches, found.open_loops, found.branches) == (22, 0, 0)
    unmodelled = copy + 10 * row + product + 12 * h100.LAUNCH_SECONDS
    assert found.seconds() == pytest.approx(unmodelled + 75e-6)
    # The floor of 66 µs is passed by 64 queries at 1.1 µs each, and by no batch of free ones.
    assert forecast.break_even(found, 10**9, 1.1e-6) == 64
    assert forecast.break_even(found, 10**9, 0) is None
    with pytest.raises(ValueError, match="cannot read"):
        forecast.from_text(PROGRAM.replace("%copy =", "copy ="))


def test_waits_are_counted_each_time_that_they_are_reached():
    def step(x, _):
        x = lax.while_loop(lambda y: y.sum() < 9, jnp.exp, x)
        return lax.cond(x[0] > 1, jnp.sort, jnp.cumsum, x), None

    program = jax.jit(lambda x: lax.scan(step, x, length=5)[0]).lower(jnp.ones(4)).compile()
    found = forecast.from_program(program)
    assert (found.open_loops, found.branches) == (5, 5)


def test_a_budget_is_overrun_by_a_wait_or_a_launch():
    entry = catalogue.Entry("kernel", calls.textbook, Budget(4))
    assert not plan.overruns(entry, Budget(4, 0, 0, 9, 9))
    for figures in (Budget(4.1, 0, 0, 9, 9), Budget(4, 1, 0, 9, 9), Budget(4, 0, 1, 9, 9)):
        assert len(plan.overruns(entry, figures)) == 1


@pytest.fixture(scope="module")
def work():
    alleles, queries = related(0, 24, 40, DISTINCT)
    return Workload(hj.Panel.from_array(alleles, positions=1000 * np.arange(24)), queries, 4)


@pytest.mark.parametrize(
    "prepare", [calls.phasing, lambda work: calls.imputation(work, SampledModel)]
)
def test_only_the_cpu_schedule_has_an_open_loop(schedule, prepare, work):
    call = prepare(work)
    program = str(jax.make_jaxpr(call.function)(*call.arguments))
    assert ("while[" in program or "cond[" in program) == (schedule == "cpu")


def test_the_sweep_times_and_checks_each_batch(work):
    entry = catalogue.chosen("rightmost")[0]
    points = list(sweep.points(entry, work, [1, 2 * DISTINCT]))
    assert [point.n_queries for point in points] == [1, 2 * DISTINCT]
    assert all(min(point) > 0 for point in points)

    def wrong_at_the_end(work):
        error = np.arange(work.n_queries) == (work.n_queries - 1 if schedules.on_gpu() else -1)
        return calls.Call(lambda queries: queries[:, 0] + error.astype(np.int8), (work.queries,))

    with pytest.raises(SystemExit, match="wrong answer"):
        list(sweep.points(entry._replace(prepare=wrong_at_the_end), work, [2 * DISTINCT]))
