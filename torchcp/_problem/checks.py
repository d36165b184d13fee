"""What a problem is made of, checked: its model, data, graphs and strengths."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from .._base.arguments import check_mode, check_number
from .._base.modules import uncompiled
from ..data._graph import Graph
from ..data._observations import Observations
from ..losses._base import traits_of
from ..models._cp import CP
from ..models._parts import name_modes
from ..models._plain import core_of, described, own_code


def autograd_reason(model: nn.Module, loss: object) -> str | None:
    """Why a model and a loss must be trained through `forward` and autograd; None if they are plain."""
    if cause := own_code(model):
        return f"{type(uncompiled(model)).__name__}, which has {cause}"
    if trainable_in(loss):
        return f"{type(loss).__name__}, which has parameters"
    if isinstance(loss, nn.Module) and any(traits_of(each).competing for each in loss.modules()):
        return "SoftmaxLoss"
    return None


def trainable_in(module: object) -> list[Tensor]:
    return [p for p in module.parameters() if p.requires_grad] if isinstance(module, nn.Module) else []


def refuse_without_factors(model: nn.Module, loss: object, **options: object) -> None:
    """Raise for an option that is set, where the factors and their quadratic penalties are lacking."""
    given = [name for name, option in options.items() if option]
    if given and traits_of(loss).competing:
        raise ValueError(f"SoftmaxLoss cannot be combined with {given[0]}; leave it out, or use ImplicitLoss")
    if given and core_of(model) is None:
        raise ValueError(
            f"{given[0]} acts on the factors of a CP model, and {type(uncompiled(model)).__name__} is none; "
            "leave it out, or make the model a subclass of CP"
        )


def check_data(data: Observations) -> None:
    if not isinstance(data, Observations):
        raise TypeError(
            f"data must be Observations or a dense array, got {type(data).__name__}; for a table use "
            "Observations.from_frame, and for a sparse array from_sparse"
        )


def check_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a CP, or any nn.Module over indices, got {type(model).__name__}")
    if not any(parameter.is_floating_point() for parameter in model.parameters()):
        raise TypeError(f"model must be a CP, or a module with parameters; {type(model).__name__} has none")


def check_takes_indices(model: Any) -> None:
    check_model(model)
    own = described(model)
    if own is not None and own.inputs != "indices":
        raise TypeError(f"a {type(own).__name__} takes {own.inputs} and not indices; train it by fit")


def check_problem(model: Any, data: Observations) -> None:
    check_takes_indices(model)
    check_data(data)
    own = described(model)
    if own is None:
        return
    model = own
    if isinstance(model.shape, Mapping):
        raise TypeError('coupled tables are fitted by a CoupledCP as it is; for one table pass model["name"]')
    if model.shape != data.shape:
        remedy = "build it with data.shape"
        if model.labels is not None and data.labels is not None:
            remedy += ". To go on, add new labels by fold_in, and read the data with labels=model.labels"
        raise ValueError(f"the model's shape {model.shape} differs from the data's {data.shape}; {remedy}")
    if core_of(model) is not None:
        name_modes(model, data.labels or model.labels)


def checked_graphs(model: CP, graphs: Mapping[int, Graph] | None) -> dict[int, Graph]:
    if graphs is not None and not isinstance(graphs, Mapping):
        raise TypeError(f"graphs must map modes to graphs, as in {{0: graph}}, got {type(graphs).__name__}")
    given = {
        check_mode(mode, len(model.shape), "each key of graphs"): g for mode, g in (graphs or {}).items()
    }
    modes = tuple(sorted(given))
    if modes and not model.graph_modes:
        raise ValueError(
            f"{type(model).__name__} cannot use graphs; use CGTF(shape, rank, graph_modes={modes})"
            + (", or give them to fit" if model.bias else ", or fit a model with bias=True")
        )
    if model is not None and modes != model.graph_modes:
        raise ValueError(
            f"the model has graph_modes={model.graph_modes} but there are graphs for modes {modes}; "
            "pass graphs={mode: Graph} for exactly those modes, or change graph_modes"
        )
    for mode, graph in given.items():
        if isinstance(graph, Graph):
            check_graph(model.shape, mode, graph)
    return {mode: given[mode] for mode in modes}


def check_graph(shape: Sequence[int], mode: int, graph: Graph) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"a graph must be a Graph, got {type(graph).__name__}; see torchcp.io.read_graph")
    if graph.size != shape[mode]:
        raise ValueError(
            f"the graph of mode {mode} has size {graph.size} but the mode has size {shape[mode]}; "
            f"build it with size={shape[mode]} and list nodes without data as unknown_nodes"
        )


def per_parameter(strengths: Mapping[str, float] | None, model: nn.Module) -> dict[str, float]:
    if not strengths:
        return {}
    names = [name for name, _ in uncompiled(model).named_parameters()]
    if not isinstance(strengths, Mapping) or not set(strengths) <= set(names):
        raise ValueError(f"decay must map some of the parameters {names} to strengths, got {strengths!r}")
    return {name: check_number(strength, "decay") for name, strength in strengths.items()}


def per_mode(strengths: Mapping[int, float] | None, name: str, model: CP) -> dict[int, float]:
    if strengths is not None and not isinstance(strengths, Mapping):
        raise TypeError(f"{name} must map modes to strengths, as in {{2: 10.0}}, got {strengths!r}")
    return {
        check_mode(mode, len(model.shape), f"each mode in {name}"): check_number(strength, name)
        for mode, strength in (strengths or {}).items()
    }
