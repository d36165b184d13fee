"""Models of order three with known parameters, and their dense formula."""

import numpy as np
import torch


def randomised(model):
    """The model in float64, with positive parameters that every dtype holds exactly."""
    random = np.random.default_rng(1)
    for parameter in model.double().parameters():
        parameter.detach().copy_(torch.from_numpy(np.asarray(random.integers(1, 9, parameter.shape) / 8)))
    return model


def dense(model):
    full = torch.einsum("ir,jr,kr->ijk", *model.factors)
    if not model.bias:
        return full
    a, b, c = model.biases
    return full + a[:, None, None] + b[:, None] + c + model.offset
