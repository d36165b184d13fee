"""Classify handwritten digits with half of their pixels missing, through a `CompletionLayer`.

    python examples/digits.py

The digits are Alpaydin and Kaynak's (UCI), as scikit-learn ships them. One classifier is trained behind
three ways of filling. No training sees a missing pixel's value; they serve only to score the fills.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.impute import KNNImputer, SimpleImputer
from torch import Tensor, nn

from torchcp import CompletionLayer, fit


def train(front: nn.Module, x: Tensor, labels: Tensor, epochs: int) -> nn.Module:
    classifier = nn.Sequential(
        nn.Dropout(0.1), nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.3), nn.Linear(128, 10)
    )
    network = nn.Sequential(front, classifier)
    groups = [{"params": classifier.parameters(), "lr": 3e-3}, {"params": front.parameters(), "lr": 1e-4}]
    optimizer = torch.optim.AdamW(groups)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(64):
            loss = nn.functional.cross_entropy(network(x[batch]), labels[batch])
            if isinstance(front, CompletionLayer):
                loss = loss + front.loss(x[batch])  # keeps the fills true to the data
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return network.eval()


def main(epochs: int = 30, steps: int | None = None) -> dict[str, tuple[float, float]]:
    torch.manual_seed(0)
    pixels, labels = (torch.as_tensor(each) for each in load_digits(return_X_y=True))
    truth = pixels.float() / 16
    x = truth.masked_fill(torch.rand_like(truth) < 0.5, torch.nan)
    test, rest = torch.randperm(len(x)).tensor_split([len(x) // 3])

    layer = CompletionLayer((64,))
    fit(layer, x[rest], max_iter=steps)
    fronts = {
        name: (nn.Identity(), torch.as_tensor(imputer.fit(x[rest]).transform(x)).float())
        for name, imputer in {"mean": SimpleImputer(), "nearest neighbours": KNNImputer()}.items()
    }

    print(f"{'fill':<20}{'RMSE':>8}{'accuracy':>10}")
    scores = {}
    for name, (front, given) in (fronts | {"CompletionLayer": (layer, x)}).items():
        network = train(front, given[rest], labels[rest], epochs)
        with torch.no_grad():
            error = (front(given[test]) - truth[test])[x[test].isnan()].square().mean().sqrt().item()
            accuracy = (network(given[test]).argmax(1) == labels[test]).float().mean().item()
        print(f"{name:<20}{error:>8.3f}{accuracy:>10.1%}")
        scores[name] = error, accuracy
    return scores


if __name__ == "__main__":
    main()
