"""Small smooth problems for NCG and LBFGS, and a loop that runs them."""

import numpy as np
import torch


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device="cpu")


def variable(values, dtype=torch.float64):
    return tensor(values, dtype).requires_grad_()


def closure_of(optimizer, function):
    def closure():
        optimizer.zero_grad()
        loss = function()
        loss.backward()
        return loss

    return closure


def run(optimizer, function, steps=1000):
    """Step until a stop, checking that no step goes uphill."""
    closure = closure_of(optimizer, function)
    for _ in range(steps):
        before = optimizer.step(closure).item()
        assert optimizer.value <= before
        if optimizer.reason is not None:
            break
    return optimizer


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def least_squares(seed=0, size=8, dtype=torch.float64):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(2 * size, size)) + 0.5, random.normal(size=2 * size)
    a, b = tensor(matrix, dtype), tensor(target, dtype)
    return matrix, target, lambda x: (a @ x - b).square().sum()
