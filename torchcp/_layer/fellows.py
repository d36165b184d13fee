"""The channels that are most like each one: by a graph, or by how they have moved together."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from .._space.spaces import Network
from ..data._graph import Graph
from .form import Form

FELLOWS = 8
_SHARPNESS = 3.0  # a link starts with its weight to this power, since the nearest neighbours tell most
_AT_ONCE = 1024  # channels


class GraphFellows(nn.Module):
    """Each channel's strongest links in each graph, with learned weights. An empty place has -1.

    A graph that is None leaves its places empty, for saved weights to fill.
    """

    def __init__(self, form: Form, graphs: Mapping[int, Graph | None]) -> None:
        super().__init__()
        self.channels = nn.Buffer(torch.full((form.channels, FELLOWS * len(graphs)), -1))
        self.log_weights = nn.Parameter(torch.zeros(self.channels.shape))
        for place, (mode, graph) in enumerate(graphs.items()):
            if graph is not None:
                columns = slice(FELLOWS * place, FELLOWS * (place + 1))
                self.channels[:, columns], self.log_weights.detach()[:, columns] = _links(form, mode, graph)

    def forward(self, parts: list[Tensor], usable: Tensor) -> list[Tensor]:
        """For each part of shape (channels, ...), its weighted mean over the fellows that are `usable`."""
        present = (self.channels >= 0) & usable[self.channels]
        logs = self.log_weights.to(parts[0].dtype).masked_fill(~present, -1e4)
        stacked = torch.stack(parts, dim=1)
        theirs = stacked.flatten(1)[self.channels.clamp(min=0)]
        means = (logs.softmax(1) * present)[:, None] @ theirs
        return list(means.to(stacked.dtype).view(stacked.shape).unbind(1))


def most_correlated(departures: Tensor) -> Tensor:
    """For (channels, Q) numbers that are 0 in the gaps, each channel's fellows."""
    directions, found = normalize(departures.clamp(-3, 3)), []
    for first in range(0, len(directions), _AT_ONCE):
        likeness = directions[first : first + _AT_ONCE] @ directions.T
        likeness.diagonal(first).zero_()
        best, fellows = pad(likeness, (0, FELLOWS)).topk(FELLOWS)
        found.append(fellows.masked_fill(best <= 0, -1))
    return torch.cat(found)


def _links(form: Form, mode: int, graph: Graph) -> tuple[Tensor, Tensor]:
    """The fellows of all channels along one of their modes, and the logs of their first weights."""
    stride = math.prod(form.channel_shape[form.channel_modes.index(mode) + 1 :])
    channels = torch.arange(form.channels, device="cpu")
    nodes = channels // stride % graph.size
    with torch.device("cpu"):
        ends, weights = Network(graph.to("cpu")).links(nodes, FELLOWS)
    logs = _SHARPNESS * (weights / weights[:, :1]).log().clamp(min=-3).nan_to_num()
    return (channels[:, None] + stride * (ends - nodes[:, None])).where(ends >= 0, -1), logs
