"""Learn a sequencer's true error rates from its reads alone, by the gradient of their likelihood.

Neither the haplotypes nor the reads' origins are known: ProbHap sums over both.
"""

import argparse

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import hapjax as hj

PHRED = np.array([10, 20, 30, 40])
STATED = 10 ** (-PHRED / 10)
TRUE = np.array([0.15, 0.05, 0.02, 0.008])
READ_SITES, DEPTH = 4, 10


def simulate(n_sites: int) -> tuple[hj.Fragments, np.ndarray]:
    """One sample's reads, and which of the four qualities each call states."""
    rng = np.random.default_rng(0)
    n_reads = n_sites * DEPTH // READ_SITES
    haplotype, origin = rng.integers(2, size=n_sites), rng.integers(2, size=n_reads)
    starts = rng.integers(n_sites - READ_SITES + 1, size=n_reads)
    read = np.repeat(np.arange(n_reads), READ_SITES)
    site = (starts[:, None] + np.arange(READ_SITES)).ravel()
    quality = rng.integers(len(PHRED), size=len(site))
    is_wrong = rng.random(len(site)) < TRUE[quality]
    allele = haplotype[site] ^ origin[read] ^ is_wrong
    return hj.Fragments(read, site, allele, STATED[quality], n_reads, n_sites), quality


def learn(fragments: hj.Fragments, quality: np.ndarray, steps: int = 60) -> np.ndarray:
    """The (steps, qualities) error rates, as gradient ascent takes them from the stated ones."""
    optimiser = optax.rprop(0.1, max_step_size=0.5)

    def loss(logits: jax.Array) -> jax.Array:
        return -hj.probhap.log_likelihood(fragments, jax.nn.sigmoid(logits)[quality])

    @jax.jit
    def step(logits: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimiser.update(jax.grad(loss)(logits), state)
        return optax.apply_updates(logits, updates), state

    logits = jax.scipy.special.logit(STATED)
    state, history = optimiser.init(logits), []
    for _ in range(steps):
        history.append(jax.nn.sigmoid(logits))
        logits, state = step(logits, state)
    return np.array(history)


def draw(history: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    climb, result = figure.subplots(1, 2, sharey=True)
    for phred, rates, truth in zip(PHRED, history.T, TRUE, strict=True):
        (line,) = climb.semilogy(rates, label=f"Q{phred}")
        climb.axhline(truth, color=line.get_color(), linestyle=":")
    climb.set(xlabel="Gradient step", ylabel="Error rate")
    climb.legend(title="Dotted: the truth", ncols=2)
    result.plot(PHRED, STATED, "s--", color="grey", label="Stated")
    result.plot(PHRED, TRUE, ":", color="black", label="True")
    result.plot(PHRED, history[-1], "o", color="crimson", label="Learned")
    result.set(xlabel="Stated Phred score", xticks=PHRED)
    result.legend()
    return figure


def main() -> np.ndarray:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="error_rates.png")
    parser.add_argument("--tiny", action="store_true", help="a small case, for the tests")
    options = parser.parse_args()
    history = learn(*simulate(2000 if options.tiny else 5000))
    for phred, truth, learned in zip(PHRED, TRUE, history[-1], strict=True):
        print(f"Q{phred}: true error {truth:.4f}, learned {learned:.4f}")
    draw(history).savefig(options.o, dpi=110)
    return history[-1]


if __name__ == "__main__":
    learned = main()
