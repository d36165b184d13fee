"""`fit` for a `CompletionLayer`."""

from .samples import samples_of
from .train import fit_layer, layer_optimizer

__all__ = ["fit_layer", "layer_optimizer", "samples_of"]
