"""Algorithm 1 of the CGTF paper, equations (7a) to (7g), for any order and without a dense array.

The imputed tensor is the last model plus a residual on the known entries, and so is each graph.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.reference import entry_slopes
from .._problem.problem import Problem
from ..losses._squares import Squares, cross_gram

Splits = dict[str, dict[int, Tensor]]
Pairs = list[tuple[Tensor, Tensor]]


def check(problem: Problem) -> None:
    if problem.coupled:
        raise ValueError('variant="printed" serves a single tensor only; use variant="exact"')
    model, penalty = problem.model, problem.penalty
    extended = model.bias or penalty.smooth or penalty.context or penalty.ridge_power or penalty.l1
    frozen = not all(parameter.requires_grad for parameter in model.parameters())
    if extended or frozen or model.nonnegative is not True or not problem.data_term.is_least_squares:
        raise ValueError(
            'variant="printed" serves the paper\'s problem only: least squares on a non-negative model, '
            'without biases, frozen factors or penalties beyond a plain ridge; use variant="exact"'
        )


def start(problem: Problem) -> Splits:
    """The variables beside the model, which holds the non-negative copies of A and d."""
    factors = dict(enumerate(problem.model.project_().factors))
    weights = {mode: problem.graph_weights(mode) for mode in problem.graphs}
    twins = {mode: factors[mode] for mode in weights}
    splits: Splits = {}
    for name, tensors in {"factors": factors, "twins": twins, "weights": weights}.items():
        splits[name] = {mode: tensor.detach().clone() for mode, tensor in tensors.items()}
        splits[f"{name}_duals"] = {mode: torch.zeros_like(tensor) for mode, tensor in tensors.items()}
    return splits


def iterate(problem: Problem, splits: Splits, rho: float) -> tuple[Pairs, Pairs]:
    """Make one iteration. Return the pairs that should agree, and the auxiliaries with their old values."""
    factors, twins, weights = splits["factors"], splits["twins"], splits["weights"]

    def graph_system(mode: int, block: int) -> tuple[Tensor, Tensor]:
        """For A, B or d, by number."""
        a, b, d = factors[mode], twins[mode], weights[mode] if block < 2 else 1
        gram, target = graphs[mode].system([a * d, b * d], block % 2)
        if block == 2:
            gram, target = gram * (a.T @ a), (target * a).sum(0, keepdim=True)
        return problem.graph_strengths[mode] * gram, problem.graph_strengths[mode] * target

    def solve(gram: Tensor, target: Tensor, diagonal: float) -> Tensor:
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        return torch.linalg.solve_ex(gram + diagonal * identity, target, left=False).result

    tensor = _Imputed(problem.entries.squares, list(factors.values()))  # (7e)
    graphs = {
        n: _Imputed(problem.graph_squares(n), [factors[n] * weights[n], twins[n]]) for n in twins
    }  # (7f)
    copies = [(factors, "factors_duals", n, factor) for n, factor in enumerate(problem.model.factors)]
    copies += [(weights, "weights_duals", mode, problem.graph_weights(mode)) for mode in twins]
    before = [*twins.values(), *(copy.clone() for *_, copy in copies)]

    for mode, clipped in enumerate(problem.model.factors):
        gram, target = tensor.system(list(factors.values()), mode)
        target += rho * clipped - splits["factors_duals"][mode]
        if mode not in twins:
            factors[mode] = solve(gram, target, problem.ridge + rho)
            continue
        link_gram, link_target = graph_system(mode, 0)
        target += link_target + rho * twins[mode] - splits["twins_duals"][mode]
        factors[mode] = solve(gram + link_gram, target, problem.ridge + 2 * rho)  # (7a)
        gram, target = graph_system(mode, 2)
        target += rho * problem.graph_weights(mode) - splits["weights_duals"][mode]
        weights[mode] = solve(gram, target, rho)[0]  # (7b)
        gram, target = graph_system(mode, 1)
        twins[mode] = solve(gram, target + rho * factors[mode] + splits["twins_duals"][mode], rho)  # (7c)
        splits["twins_duals"][mode] += rho * (factors[mode] - twins[mode])  # (7g)

    for free, duals, mode, clipped in copies:
        clipped.copy_((free[mode] + splits[duals][mode] / rho).clamp(min=0))  # (7d)
        splits[duals][mode] += rho * (free[mode] - clipped)  # (7g)
    apart = [(factors[mode], twin) for mode, twin in twins.items()]
    apart += [(free[mode], clipped) for free, _, mode, clipped in copies]
    return apart, list(zip([*twins.values(), *(copy for *_, copy in copies)], before))


class _Imputed:
    """An array with its known entries, and a model's values in the place of the others.

    An entry whose weight is below the largest is a mixture of the two, which keeps the fixed points.
    """

    def __init__(self, squares: Squares, model: Sequence[Tensor]) -> None:
        self.squares, self.model = squares, model
        layout = squares.layout(0)
        self.indices = layout.indices()
        self.slopes = entry_slopes(squares.kernels.predict_sorted(model, layout), layout)
        heaviest = 1.0 if layout.weights is None or not len(layout) else float(layout.weights.max())
        self.weight = max(squares.shards.largest(heaviest), 1.0, squares.background)

    def system(self, factors: Sequence[Tensor], mode: int) -> tuple[Tensor, Tensor]:
        """M'M and X M, for the array's unfolding X and the Khatri-Rao product M of the other factors."""
        squares, own, mask = self.squares, self.model[mode], self.squares.masks[mode]
        target = self.weight * own @ cross_gram(self.model, factors, mode)
        target -= squares.shards.sum(squares.kernels.scatter(factors, self.indices, self.slopes)[mode])
        if squares.background:
            known = own if mask is None else own * mask[:, None]
            target -= squares.background * known @ squares.masked_gram(self.model, factors, mode)
        return self.weight * cross_gram(factors, factors, mode), target
