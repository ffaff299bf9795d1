"""A key gives the same draws in every release. These are from the first that had them, and must never be changed."""

import jax
import numpy as np

import residax as rx

COUNT = 1000
# Each has the first draw, the last, and the mean of log(1 + |draw|), which any other draw would move.
PINNED = {
    ("t", 0.5): [-0.57104220774005, -0.82702268600004, 1.457307191948],
    ("t", 5): [-0.50505175529682, -0.67075944772257, 0.57486548559728],
    ("t", 1e300): [-0.49848835681799, -0.65634219383853, 0.52370114838536],
    ("chisquare", 3): [6.4282143805055, 0.38203638867184, 1.203422757518],
    ("gamma", 0.2): [2.710292654286, 0.012519915924501, 0.13459559200482],
    ("gamma", 1): [2.3952649985474, 0.042932660972557, 0.58492031863557],
    ("gamma", 2.5): [4.7041919094664, 0.64479130275576, 1.1500731078819],
    ("gamma", 1000000.0): [1001302.4057057, 998532.72283726, 13.815481841097],
    ("beta", 0.5, 4): [8.8129359166723e-05, 0.28696974099311, 0.094608325706935],
    ("beta", 3, 0.1): [0.99997759474789, 0.99999999999994, 0.67242977180765],
    ("poisson", 4): [2.0, 2.0, 1.5112965485652],
    ("poisson", 31.9): [27.0, 25.0, 3.4756198027284],
    ("poisson", 32): [25.0, 35.0, 3.4801977900353],
    ("poisson", 1000000.0): [998803.0, 1000871.0, 13.815520161412],
    ("binomial", 12, 0.1): [0.0, 0.0, 0.66927197672195],
    ("binomial", 63, 0.5): [28.0, 27.0, 3.4719168404992],
    ("binomial", 900, 0.6): [558.0, 527.0, 6.2932609255976],
    ("binomial", 1000000000.0, 1e-07): [88.0, 105.0, 4.6086938320929],
}
ORDER, ORDERS = [154, 476, 247097090], [[1, 3, 2, 0], [5, 4, 7, 6]]


def draws(key):
    """A list for `check`."""
    found = [getattr(rx.random, name)(key, *parameters, (COUNT,)) for name, *parameters in PINNED]
    return [*found, rx.random.permutation(key, COUNT), rx.random.permutation(key, np.arange(8).reshape(2, 4), 1, True)]


def check(found, rtol=1e-12):
    *values, order, orders = jax.device_get(found)
    for x, (case, expected) in zip(values, PINNED.items(), strict=True):
        np.testing.assert_allclose(
            [x[0], x[-1], np.log1p(np.abs(x), dtype=float).mean()], expected, rtol, err_msg=str(case)
        )
    assert ([order[0], order[-1], order @ np.arange(COUNT)], orders.tolist()) == (ORDER, ORDERS)
