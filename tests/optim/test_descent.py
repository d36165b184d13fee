"""The contract that NCG and LBFGS share."""

import copy
import io
import math

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.optim.descent_problems import closure_of, least_squares, rosenbrock, run, tensor, variable
from torchcp.optim import LBFGS, NCG, StopReason

both = pytest.mark.parametrize("method", [NCG, LBFGS])


@both
def test_trains_a_network(method):
    random = np.random.default_rng(0)
    layers = [torch.nn.Linear(1, 8, device="cpu"), torch.nn.Tanh(), torch.nn.Linear(8, 1, device="cpu")]
    network = torch.nn.Sequential(*layers)
    torch.nn.utils.vector_to_parameters(tensor(random.normal(size=25), torch.float32), network.parameters())
    x = torch.linspace(-2, 2, 40, device="cpu")[:, None]
    optimizer = run(method(network.parameters()), lambda: (network(x) - x.sin()).square().mean(), steps=150)
    assert optimizer.value < 1e-4


@both
def test_parameters_of_every_kind(method):
    scalar, single, table = (
        variable(0.0),
        variable([1.0, 2.0], torch.float32),
        variable([[1.0], [2.0], [3.0]]),
    )
    strided = tensor(np.zeros((2, 3))).T.requires_grad_()
    wave, unused, empty, frozen = (
        variable([1j], torch.complex128),
        variable([7.0]),
        variable([]),
        tensor([-5.0]),
    )
    rows, grid = tensor([0, 2], torch.long), tensor(np.arange(6.0).reshape(3, 2))

    def loss():
        looked_up = torch.nn.functional.embedding(rows, table, sparse=True)
        residuals = [scalar - frozen, single - 4, looked_up + 1, strided - grid, (wave - 2 + 1j).abs()]
        return sum(residual.square().sum() * (n + 1) for n, residual in enumerate(residuals))

    groups = [{"params": [scalar, single, table]}, {"params": [strided, wave, unused, empty]}]
    optimizer = run(method([*groups, {"params": [frozen], "nonnegative": True}]), loss)
    assert optimizer.reason.converged
    assert [scalar.item(), *single.tolist(), wave.item()] == pytest.approx([-5, 4, 4, 2 - 1j], abs=1e-5)
    assert table.flatten().tolist() == pytest.approx([-1, 2, -1], abs=1e-5)
    assert torch.allclose(strided, grid, atol=1e-5)
    assert (unused.item(), frozen.item()) == (7, -5)


@both
def test_a_step_returns_the_loss_at_its_start_and_evaluates_no_point_twice(method):
    x, visited = variable([-1.2, 1.0]), []
    optimizer = method([x])
    closure = closure_of(optimizer, lambda: visited.append(tuple(x.tolist())) or rosenbrock(x))
    for _ in range(10):
        before = rosenbrock(x).item()
        assert optimizer.step(closure).item() == before
        assert optimizer.value == rosenbrock(x).item() < before
    assert optimizer.iterations == 10
    assert optimizer.evaluations == len(visited) == len(set(visited))


@both
def test_a_closure_may_return_a_float(method):
    x = variable([3.0])
    optimizer = method([x])
    closure = closure_of(optimizer, lambda: x.cosh().sum())
    losses = [optimizer.step(lambda: closure().item()) for _ in range(20)]
    assert (losses[0], losses[-1]) == pytest.approx((math.cosh(3), 1))


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("height", "width"), [(1e-12, 1), (1e12, 1e-3), (1, 1e3), (1e-25, 1), (1e25, 1)])
def test_scale_changes_nothing(method, dtype, nonnegative, height, width):
    loss = least_squares(dtype=dtype)[2]

    def solve(height, width):
        x = variable(np.full(8, width), dtype)
        optimizer = method([{"params": [x], "nonnegative": nonnegative}], tol=1e-5)
        run(optimizer, lambda: height * loss(x / width))
        return optimizer.reason, optimizer.iterations, optimizer.value / height

    reason, iterations, value = solve(1, 1)
    scaled = solve(height, width)
    assert reason.converged and scaled[0].converged
    assert scaled[1:] == (pytest.approx(iterations, abs=3), pytest.approx(value, rel=1e-5))


@both
@pytest.mark.parametrize("start", [0.0, 1e-10, 1e6])
def test_a_start_of_quite_another_size_than_the_solution(method, start):
    matrix, target, loss = least_squares(dtype=torch.float32)
    x = variable(np.full(8, start), torch.float32)
    assert run(method([x]), lambda: loss(x)).reason.converged
    assert x.tolist() == pytest.approx(np.linalg.lstsq(matrix, target, rcond=None)[0], abs=3e-3)


@both
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cancels", [False, True])
def test_float32_ends_at_the_rounding_floor(method, seed, cancels):
    matrix, target, loss = least_squares(seed, dtype=torch.float32)
    least = np.linalg.lstsq(matrix, target, rcond=None)[1].item()
    x = variable(np.ones(8), torch.float32)
    optimizer = run(method([x]), lambda: loss(x) - least * cancels)
    assert optimizer.reason is StopReason.PRECISION
    assert loss(x).item() == pytest.approx(least, rel=2e-6)


@both
def test_tolerances(method):
    loss = least_squares()[2]
    x = variable(np.ones(8))
    optimizer = method([x], tol=1e-3)
    closure, changes = closure_of(optimizer, lambda: loss(x)), []
    while optimizer.reason is None:
        changes.append(1 - 1 / optimizer.step(closure).item() * optimizer.value)
    assert optimizer.reason is StopReason.FUNCTION_TOLERANCE
    assert max(changes[-3:]) <= 1e-3 < changes[-4]

    optimizer.param_groups[0].update(tol=0, gradient_tol=1e-5)
    assert run(optimizer, lambda: loss(x)).reason is StopReason.GRADIENT_TOLERANCE
    assert 1e-8 < torch.autograd.grad(loss(x), x)[0].norm() / 8 <= 1e-5


@both
@pytest.mark.parametrize("limit", [1, 2, 7, 20])
def test_the_evaluation_limit_is_exact_and_can_be_raised(method, limit):
    x = variable([-1.2, 1.0])
    optimizer = method([x], max_evaluations=limit)
    for _ in range(2):
        run(optimizer, lambda: rosenbrock(x))
        assert (optimizer.reason, optimizer.evaluations) == (StopReason.MAX_EVALUATIONS, limit)
        assert optimizer.value == rosenbrock(x).item()
    optimizer.param_groups[0]["max_evaluations"] = None
    assert run(optimizer, lambda: rosenbrock(x)).value < 1e-15


@both
def test_a_step_after_a_stop_is_harmless(method):
    loss, x = least_squares()[2], variable(np.ones(8))
    optimizer = run(method([x]), lambda: loss(x))
    before = (x.tolist(), optimizer.reason, optimizer.iterations, optimizer.evaluations + 1)
    run(optimizer, lambda: loss(x))
    assert (x.tolist(), optimizer.reason, optimizer.iterations, optimizer.evaluations) == before


@both
@pytest.mark.parametrize("steps", [3, 1000])
@pytest.mark.parametrize("offset", [-1e3, 1e3])
def test_goes_on_when_the_closure_changes(method, steps, offset):
    x = variable([-1.2, 1.0])
    optimizer = run(method([x], tol=0), lambda: rosenbrock(x), steps)
    closure = closure_of(optimizer, lambda: rosenbrock(x - 1) + offset)
    optimizer.step(closure)
    while optimizer.reason is None:
        optimizer.step(closure)
    assert optimizer.reason.converged
    assert x.tolist() == pytest.approx([2, 2], abs=1e-4)


@both
def test_notices_parameters_changed_or_added_from_outside(method):
    x, y = variable([-1.2, 1.0]), variable([3.0])
    optimizer = run(method([x]), lambda: rosenbrock(x), steps=3)
    x.data.fill_(0)
    assert optimizer.step(closure_of(optimizer, lambda: rosenbrock(x))).item() == 1
    optimizer.add_param_group({"params": [y]})
    assert run(optimizer, lambda: rosenbrock(x) + y.square().sum(), steps=150).value < 1e-15
    assert optimizer.reason.converged  # although y, whose solution is zero, could creep on


@both
def test_backs_off_from_nan(method):
    x, values = variable([30.0, 50.0]), []
    optimizer = run(method([x]), lambda: values.append((x - 0.1 * x.log()).sum()) or values[-1])
    assert any(value.isnan() for value in values)
    assert optimizer.reason.converged
    assert x.tolist() == pytest.approx([0.1, 0.1], abs=1e-5)


@both
@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x.sum() * math.nan, StopReason.NOT_FINITE),
        (lambda x: (x - 1).sqrt().sum(), StopReason.NOT_FINITE),
        (lambda x: x.sum() * (1 if x[0] == 1 else math.nan), StopReason.NOT_FINITE),
        (lambda x: 2 * x.detach().square().sum() - x.square().sum(), StopReason.LINE_SEARCH),
        (lambda x: (x - 1).square().sum(), StopReason.GRADIENT_TOLERANCE),
    ],
    ids=["value", "gradient", "all around", "wrong gradient", "solved"],
)
def test_stays_put_when_there_is_nowhere_to_go(method, function, reason):
    x = variable([1.0, 1.0])
    optimizer = method([x])
    for _ in range(2):
        optimizer.step(closure_of(optimizer, lambda: function(x)))
        assert (optimizer.reason, x.tolist()) == (reason, [1, 1])


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unbounded_problem_is_not_called_solved(method, dtype):
    x = variable([1.0, 2.0], dtype)
    assert not run(method([x]), x.sum).reason.converged
    assert x.isfinite().all()


@both
def test_an_interrupted_search_restores_the_parameters(method):
    x = variable([-1.2, 1.0])
    optimizer = run(method([x]), lambda: rosenbrock(x), steps=2)
    before = x.tolist()

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(interrupt)
    assert x.tolist() == before


@both
@pytest.mark.parametrize("seed", range(6))
def test_nonnegative_least_squares(method, seed):
    matrix, target, loss = least_squares(seed, size=15)
    x = variable(np.random.default_rng(seed).normal(size=15))

    def feasible_loss():
        assert x.min() >= 0
        return loss(x)

    optimizer = run(method([{"params": [x], "nonnegative": True}], tol=0), feasible_loss)
    solution = scipy.optimize.nnls(matrix, target)[0]
    assert optimizer.reason.converged
    assert x.tolist() == pytest.approx(solution, abs=1e-6)
    assert (x == 0).tolist() == (solution == 0).tolist()


@both
def test_bounds_on_one_group_agree_with_lbfgsb(method):
    shift, start = np.array([2, 0, 0.5, 3, 2]), np.ones(5)
    expected = scipy.optimize.minimize(
        lambda v: (scipy.optimize.rosen(v + shift), scipy.optimize.rosen_der(v + shift)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * 3 + [(None, None)] * 2,
        tol=1e-14,
    ).x
    assert expected[0] == 0
    bounded, free = variable(start[:3]), variable(start[3:])
    optimizer = method([{"params": [bounded], "nonnegative": True}, {"params": [free]}], tol=0)
    run(optimizer, lambda: rosenbrock(torch.cat([bounded, free]) + tensor(shift)))
    assert bounded.tolist() + free.tolist() == pytest.approx(expected, abs=1e-3)
    assert optimizer.value == pytest.approx(scipy.optimize.rosen(expected + shift), rel=1e-9)


@both
def test_a_minimum_in_the_corner(method):
    x = variable([1.0, 1e-9, 0.0])
    optimizer = run(method([{"params": [x], "nonnegative": True}]), lambda: (x + 1).square().sum())
    assert (optimizer.reason, x.tolist()) == (StopReason.GRADIENT_TOLERANCE, [0, 0, 0])


@both
@pytest.mark.parametrize("nonnegative", [False, True])
def test_resumes_bit_for_bit(method, nonnegative):
    def build(x):
        return method([{"params": [x], "nonnegative": nonnegative}])

    def finish(optimizer):
        (x,) = optimizer.param_groups[0]["params"]
        run(optimizer, lambda: rosenbrock(x), steps=15)
        return x.tolist(), optimizer.value, optimizer.iterations, optimizer.evaluations

    original = build(variable([3.0, 0.0, 2.0, 0.5, 4.0, 0.0], torch.float32))
    position = finish(original)[0]
    file = io.BytesIO()
    torch.save(original.state_dict(), file)
    file.seek(0)
    resumed, copied = build(variable(position, torch.float32)), copy.deepcopy(original)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    assert finish(original) == finish(resumed) == finish(copied)
    assert original.iterations > 20


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (NCG, {"beta": "newton"}),
        (NCG, {"tol": -1}),
        (NCG, {"gradient_tol": math.nan}),
        (LBFGS, {"max_evaluations": 0}),
        (LBFGS, {"history": 0}),
    ],
)
def test_bad_options(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method([variable([1.0])], **options)


@both
def test_misuse_is_explained(method):
    x = variable([1.0])
    with pytest.raises(ValueError, match="all parameters at once"):
        method([{"params": [x], "tol": 0.1}])
    with pytest.raises(TypeError, match="needs a closure"):
        method([x]).step()
    with pytest.raises(TypeError, match="must return the loss"):
        method([x]).step(lambda: x.sum().backward())
    with pytest.raises(RuntimeError, match="backward"):
        method([x]).step(x.sum)
    with pytest.raises(ValueError, match="No parameter requires a gradient"):
        method([x.detach()]).step(x.sum)
