"""Which task trains which model."""

from torch import nn

from ._factors.coupled.task import CoupledTask
from ._factors.decompositions.task import Parafac2Task, TuckerTask
from ._factors.task import FactorTask, ModuleTask
from ._layer.layer import CompletionLayer
from ._layer.task import LayerTask
from ._problem.checks import check_model
from ._ranker.ranker import Ranker
from ._ranker.task import RankerTask
from ._training.options import FitOptions
from ._training.task import Task
from .models._coupled import CoupledCP
from .models._cp import CP
from .models._parafac2 import PARAFAC2
from .models._plain import innermost
from .models._tucker import Tucker

TASKS: dict[type[nn.Module], type[Task]] = {
    nn.Module: ModuleTask,
    CP: FactorTask,
    CoupledCP: CoupledTask,
    Tucker: TuckerTask,
    PARAFAC2: Parafac2Task,
    CompletionLayer: LayerTask,
    Ranker: RankerTask,
}


def task_for(model: nn.Module, options: FitOptions) -> Task:
    """The task of the model's own class, or else of the nearest class that it extends and that has one."""
    check_model(model)
    listed = [TASKS[kind] for kind in type(innermost(model)).__mro__ if kind in TASKS]
    return next(task for task in listed if task.serves(model, options))(model, options)
