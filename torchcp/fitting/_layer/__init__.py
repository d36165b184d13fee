"""`fit` for a `CompletionLayer`."""

from .batches import samples_of
from .train import fit_layer, layer_optimizer

__all__ = ["fit_layer", "layer_optimizer", "samples_of"]
