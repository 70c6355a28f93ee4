"""Train a small neural network for the recombination rate, with optax, through the likelihood.

The rate depends on two features of the sequence. The network sees only those, and haplotypes that
were copied from a panel at that rate.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import hapjax as hj
from hapjax import simulate

MISMATCH, HIDDEN = 0.001, 16


class Network(NamedTuple):
    inner: jax.Array
    bias: jax.Array
    outer: jax.Array
    offset: jax.Array

    @classmethod
    def start(cls, key: jax.Array) -> "Network":
        inner, bias = jnp.split(jax.random.normal(key, (3, HIDDEN)), [2])
        return cls(inner, bias, jnp.zeros(HIDDEN), jnp.full((), -4.0))

    def switch(self, features: np.ndarray) -> jax.Array:
        """From (sites, 2) features to each site's switch probability."""
        return jax.nn.sigmoid(
            jnp.tanh(features @ self.inner + self.bias) @ self.outer + self.offset
        )


def true_rates(n_sites: int) -> tuple[np.ndarray, np.ndarray]:
    """Features, and a rate that is high only where a motif is common and the chromatin is open."""
    where = np.arange(n_sites)
    motif, openness = np.sin(where / 19), np.sin(where / 31 + 1)
    switch = 0.004 * np.exp(3.5 * np.maximum(motif, 0) * (1 + openness) / 2)
    return np.stack([motif, openness], axis=1), switch


def copied_haplotypes(panel: hj.Panel, switch: np.ndarray, count: int) -> np.ndarray:
    """With nothing observed, `sample` draws copying paths from the prior."""
    nothing = np.full((count, panel.n_sites), hj.MISSING)
    paths = hj.ls.sample(jax.random.key(0), panel, nothing, hj.ls.Params(switch, MISMATCH))
    return panel.to_array()[np.arange(panel.n_sites), np.asarray(paths)]


def train(panel: hj.Panel, queries: np.ndarray, features: np.ndarray, steps: int) -> Network:
    def loss(network: Network) -> jax.Array:
        params = hj.ls.Params(network.switch(features), MISMATCH)
        return -hj.ls.log_likelihood(panel, queries, params).mean()

    optimiser, network = optax.adam(0.05), Network.start(jax.random.key(1))
    state = optimiser.init(network)

    @jax.jit
    def step(network: Network, state: optax.OptState) -> tuple[Network, optax.OptState]:
        updates, state = optimiser.update(jax.grad(loss)(network), state)
        return optax.apply_updates(network, updates), state

    for _ in range(steps):
        network, state = step(network, state)
    return network


def run(tiny: bool) -> tuple[np.ndarray, np.ndarray]:
    """The true switch probabilities, and the learned ones."""
    n_haplotypes, n_sites, steps = (20, 400, 60) if tiny else (100, 1500, 200)
    panel = hj.Panel.from_array(simulate.population(n_haplotypes, n_sites).alleles)
    features, switch = true_rates(n_sites)
    network = train(panel, copied_haplotypes(panel, switch, 128), features, steps)
    return switch, np.asarray(network.switch(features))


def draw(true: np.ndarray, learned: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(true, color="0.5", label="True")
    axes.plot(learned, color="tab:red", label="The network's")
    axes.set(xlabel="Site", ylabel="Switch probability", yscale="log")
    axes.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="rate_network.png")
    parser.add_argument("--tiny", action="store_true", help="a small case")
    options = parser.parse_args()
    true, learned = run(options.tiny)
    draw(true, learned).savefig(options.o, dpi=110)
