"""Find the mixture of source populations behind some haplotypes, by gradient on `weights`."""

import argparse

import jax
import msprime
import numpy as np
import optax
from matplotlib.figure import Figure

import hapjax as hj

SOURCES = "A", "B", "C"
TRUTH = np.array([0.6, 0.3, 0.1])
PARAMS = hj.ls.Params(switch=0.02, mismatch=0.002)


def source_panel(n_each: int, length: float) -> tuple[hj.Panel, np.ndarray]:
    """Haplotypes of three populations that split long ago, and the source of each."""
    history = msprime.Demography()
    for name in (*SOURCES, "ancestor"):
        history.add_population(name=name, initial_size=5000)
    history.add_population_split(4000, derived=SOURCES, ancestral="ancestor")
    trees = msprime.sim_ancestry(
        dict.fromkeys(SOURCES, n_each // 2),
        demography=history,
        sequence_length=length,
        recombination_rate=1e-8,
        random_seed=1,
    )
    panel = hj.Panel.from_tree_sequence(msprime.sim_mutations(trees, 1e-8, random_seed=1))
    return panel, np.repeat(np.arange(len(SOURCES)), n_each)


def mixed_haplotypes(panel: hj.Panel, source: np.ndarray, count: int) -> np.ndarray:
    """With nothing observed, `sample` draws copying paths from the prior that the weights give."""
    nothing = np.full((count, panel.n_sites), hj.MISSING)
    paths = hj.ls.sample(jax.random.key(0), panel, nothing, PARAMS, weights=TRUTH[source])
    return panel.to_array()[np.arange(panel.n_sites), np.asarray(paths)]


def learn(panel: hj.Panel, source: np.ndarray, queries: np.ndarray, steps: int) -> np.ndarray:
    """The (steps, sources) proportions on the way up the likelihood."""

    def loss(logits: jax.Array) -> jax.Array:
        weights = jax.nn.softmax(logits)[source]
        return -hj.ls.log_likelihood(panel, queries, PARAMS, weights=weights).mean()

    optimiser, logits = optax.adam(0.1, b1=0.6), jax.numpy.zeros(len(SOURCES))
    state, history = optimiser.init(logits), []
    for _ in range(steps):
        updates, state = optimiser.update(jax.grad(loss)(logits), state)
        logits = optax.apply_updates(logits, updates)
        history.append(jax.nn.softmax(logits))
    return np.array(history)


def run(tiny: bool) -> np.ndarray:
    panel, source = source_panel(20, 2e5) if tiny else source_panel(100, 1e6)
    return learn(panel, source, mixed_haplotypes(panel, source, 128), 40)


def draw(history: np.ndarray) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, learned, true in zip(SOURCES, history.T, TRUTH, strict=True):
        (line,) = axes.plot(learned, label=f"Source {name}")
        axes.axhline(true, color=line.get_color(), linestyle=":")
    axes.set(xlabel="Step", ylabel="Proportion", title="Learned mixture; the truth is dotted")
    axes.legend(loc="center right", bbox_to_anchor=(1, 0.68))
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="mixture.png")
    parser.add_argument("--tiny", action="store_true", help="a small case")
    options = parser.parse_args()
    history = run(options.tiny)
    draw(history).savefig(options.o, dpi=110)
