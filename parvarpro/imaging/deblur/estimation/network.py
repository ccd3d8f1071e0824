"""A small network that reads from `Profiles` by how much the guess at σ is off, and how sure that is.

Each edge casts a vote with a weight, both from its own profile. The weighted means, with the spectrum, then give the
centre and the scale of a Laplace distribution for log(σ / guess). The layout is that of Ilse, Tomczak and Welling
(2018), "Attention-based deep multiple instance learning". `python -m scripts.calibration` fits it to random scenes that
it draws.

A second network of the same layout tells scenes in which nothing is sharp. Its centre is the log of the odds on that.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: The errors in log σ that the network's outputs count in.
UNIT = 0.1

Weights = dict[str, np.ndarray]


class Activations(NamedTuple):
    """Of each layer, for a batch of data sets."""

    first: np.ndarray
    second: np.ndarray
    #: For each edge: its vote, the log of its weight, and the log of its vote's doubt.
    votes: np.ndarray
    shares: np.ndarray
    pooled: np.ndarray
    third: np.ndarray
    centre: np.ndarray
    log_scale: np.ndarray


def weights_file(ndim: int, tells_softness: bool = False) -> Path:
    return Path(__file__).with_name("soft-" * tells_softness + ("signals.npz" if ndim == 1 else "images.npz"))


@cache
def stored_weights(ndim: int, tells_softness: bool = False) -> Weights:
    with np.load(weights_file(ndim, tells_softness)) as stored:
        return dict(stored)


def forward(weights: Weights, edges: np.ndarray, counts: np.ndarray, context: np.ndarray) -> Activations:
    """`edges` has the axes (data set, edge, number), and only the first `counts` edges of each data set count."""

    def layer(name: str, inputs: np.ndarray) -> np.ndarray:
        outputs = inputs.reshape(-1, inputs.shape[-1]) @ weights[name]
        outputs += weights[f"{name}_bias"]
        return outputs.reshape(*inputs.shape[:-1], -1)

    first = np.maximum(layer("first", edges), 0)
    second = np.maximum(layer("second", first), 0)
    votes = layer("votes", second)
    logits = np.where(np.arange(edges.shape[1]) < counts[:, None], votes[..., 1], -np.inf)
    log_total = np.logaddexp.reduce(logits, axis=1, keepdims=True)
    shares = np.exp(logits - log_total)
    vote = np.sum(shares * votes[..., 0], axis=1, keepdims=True)
    pooled = np.hstack([vote, log_total / 4, (shares[:, None] @ second)[:, 0], context])
    third = np.maximum(layer("third", pooled), 0)
    correction, log_scale = layer("last", third).T
    return Activations(first, second, votes, shares, pooled, third, vote[:, 0] + correction, log_scale)
