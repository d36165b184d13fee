import pytest
import torch

from torchcp.optim._sparse_adam import SparseAdam


@pytest.mark.parametrize("shape", [(7, 3), (7,), ()])
def test_its_steps_are_pytorchs_also_where_rows_repeat(shape):
    random = torch.Generator().manual_seed(0)
    ours, theirs = (torch.ones(shape, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizers = SparseAdam([ours], 0.1), torch.optim.SparseAdam([theirs], 0.1)
    for _ in range(5):
        rows = torch.randint(5, (min(len(shape), 1), 9), generator=random)
        values = torch.randn(9, *shape[1:], generator=random, dtype=torch.float64)
        for parameter, optimizer in zip((ours, theirs), optimizers):
            parameter.grad = torch.sparse_coo_tensor(rows, values, shape, check_invariants=True)
            optimizer.step()
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(each.state_dict()["state"] for each in optimizers))
