"""The Li-Stephens likelihood and its gradient over (θ, ρ)."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import hapjax as hj
from hapjax import simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", default="likelihood_plane.png")
parser.add_argument("--tiny", action="store_true", help="a small case, for the tests")
options = parser.parse_args()

n_haplotypes, n_sites = (12, 60) if options.tiny else (100, 1000)
alleles = simulate.population(n_haplotypes + 16, n_sites).alleles
panel, queries = hj.Panel.from_array(alleles[:, 16:]), alleles[:, :16].T


def log_likelihood(logs: jax.Array) -> jax.Array:
    params = hj.ls.Params.from_jin_terhorst(10 ** logs[0], 10 ** logs[1], n_haplotypes)
    return hj.ls.log_likelihood(panel, queries, params).sum()


grid = np.stack(np.meshgrid(np.linspace(-2, 1, 13), np.linspace(-2.5, 0.5, 13)), axis=-1)
evaluate = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))
values, gradients = map(np.asarray, evaluate(jnp.asarray(grid.reshape(-1, 2))))

figure = Figure(figsize=(6, 4.8), layout="constrained")
axes = figure.subplots()
filled = axes.contourf(grid[..., 0], grid[..., 1], values.reshape(grid.shape[:2]), 25)
directions = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
axes.quiver(*grid.reshape(-1, 2).T, *directions.T, color="white")
axes.set(xlabel="log₁₀ θ a site", ylabel="log₁₀ ρ a site")
figure.colorbar(filled, label="Log-likelihood")
figure.savefig(options.o, dpi=110)
