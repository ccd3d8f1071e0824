"""Fits the network by Adam: Kingma and Ba (2015), "Adam: a method for stochastic optimization"."""

import numpy as np
from scipy.special import expit

from parvarpro.imaging.deblur.estimation.edges import SOFT_FROM
from parvarpro.imaging.deblur.estimation.network import UNIT, forward

WIDTHS, BATCH, RATE, DECAY = (64, 40, 48), 32, 4e-3, 0.05
# Each edge is also scored on its own vote, with this weight.
OWN_VOTES = 0.5


def initial(rng, numbers, context):
    first, second, third = WIDTHS
    shapes = {"first": (numbers, first), "second": (first, second), "votes": (second, 3)}
    shapes |= {"third": (2 + second + context, third), "last": (third, 2)}
    weights = {name: rng.standard_normal(shape, "f4") * (1 / shape[0]) ** 0.5 for name, shape in shapes.items()}
    weights["last"] *= 0.1
    return weights | {f"{name}_bias": np.zeros(shape[1], "f4") for name, shape in shapes.items()}


def laplace(centre, log_scale, truth):
    """The negative log-likelihood, and its derivatives in the first two."""
    precision = np.exp(-log_scale)
    misfit = np.abs(centre - truth) * precision
    return misfit + log_scale, np.sign(centre - truth) * precision, 1 - misfit


def logistic(centre, log_scale, truth):
    """Likewise, where the centre is the log of the odds that the truth is not zero."""
    is_true = truth > 0
    return np.logaddexp(0, centre) - is_true * centre, expit(centre) - is_true, 0 * log_scale


def gradient(weights, edges, counts, context, truth, loss_of=laplace):
    """The loss of a batch, and its gradient by back-propagation."""
    at, slopes = forward(weights, edges, counts, context), {}

    def back(name, inputs, outer):
        flat = outer.reshape(-1, outer.shape[-1])
        slopes[name], slopes[f"{name}_bias"] = inputs.reshape(len(flat), -1).T @ flat, flat.sum(axis=0)
        return None if name == "first" else (flat @ weights[name].T).reshape(inputs.shape)

    loss, *last = loss_of(at.centre, at.log_scale, truth)
    pooled = back("third", at.pooled, back("last", at.third, np.stack(last, axis=1)) * (at.third > 0))
    vote, means = pooled[:, :1] + last[0][:, None], pooled[:, 2 : 2 + at.second.shape[2]]
    shares = vote * at.votes[..., 0] + (at.second @ means[..., None])[..., 0]
    logits = at.shares * (shares - np.sum(at.shares * shares, axis=1, keepdims=True) + pooled[:, 1:2] / 4)
    own = ((np.arange(edges.shape[1]) < counts[:, None]) * OWN_VOTES / counts[:, None]).astype(edges.dtype)
    own_loss, own_vote, own_doubt = loss_of(at.votes[..., 0], at.votes[..., 2], truth[:, None])
    votes = np.stack([vote * at.shares + own * own_vote, logits, own * own_doubt], axis=-1)
    second = back("votes", at.second, votes) + at.shares[..., None] * means[:, None]
    back("first", edges, back("second", at.first, second * (at.second > 0)) * (at.first > 0))
    return loss.sum() + np.sum(own * own_loss), slopes


def trained(edges, counts, context, errors, epochs, seed=0, loss_of=laplace):
    rng = np.random.default_rng(seed)
    weights, steps = initial(rng, edges.shape[2], context.shape[1]), epochs * max(len(edges) // BATCH, 1)
    means, squares = ({name: np.zeros_like(each) for name, each in weights.items()} for _ in range(2))
    for step in range(1, steps + 1):
        batch = rng.integers(len(edges), size=BATCH)
        # Leaving edges out at random saves time, and keeps it from learning single scenes by heart.
        kept = np.sort(rng.permutation(edges.shape[1])[: max(edges.shape[1] // 2, 24)])
        kept[0] = 0
        some = edges[batch[:, None], kept].astype("f4"), np.searchsorted(kept, counts[batch])
        if step > 0.85 * steps:
            some = edges[batch].astype("f4"), counts[batch]
        _, slopes = gradient(weights, *some, context[batch], errors[batch] / UNIT, loss_of)
        rate = RATE * min(step / 100, 1, 1.5 * (1 - step / steps) + 0.005)
        for name, slope in slopes.items():
            means[name] += 0.1 * (slope - means[name])
            squares[name] += max(0.005, 1 / step) * (slope**2 - squares[name])
            weights[name] -= rate * (means[name] / (np.sqrt(squares[name]) + 1e-6) + DECAY * weights[name])
    return weights


def summary(weights, edges, counts, context, errors):
    at = forward(weights, edges.astype("f4"), counts, context)
    off = np.abs(UNIT * at.centre - errors)
    held = np.mean(off < UNIT * np.exp(at.log_scale) * np.log(10))
    return f"off by a median of {np.median(off):.1%}, a tenth by over {np.quantile(off, 0.9):.1%}; {held:.0%} held"


def soft_summary(weights, edges, counts, context, is_soft):
    said, is_soft = forward(weights, edges.astype("f4"), counts, context).centre > SOFT_FROM, is_soft > 0
    return f"soft: {said[is_soft].sum()} of {is_soft.sum()}, and {said[~is_soft].sum()} of {sum(~is_soft)} others"
