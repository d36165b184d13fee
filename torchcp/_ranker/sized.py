"""Modules whose tensors get their sizes from a fit."""

from typing import Any

import torch
from torch import Tensor, nn


class SizedByFit(nn.Module):
    """Its own parameters and buffers take the shape of what is stored in them, also by `load_state_dict`."""

    def store(self, **tensors: Tensor) -> None:
        """Replace the contents of some tensors, which keep their dtype and device."""
        for name, tensor in tensors.items():
            own = getattr(self, name)
            tensor = tensor.to(own.device, own.dtype)
            if not isinstance(own, nn.Parameter):
                setattr(self, name, tensor)
            elif own.is_inference():
                setattr(self, name, nn.Parameter(tensor, own.requires_grad))
            else:  # an optimizer may hold it
                own.data, own.grad = tensor, None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        for name, own in (*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)):
            given = state_dict.get(prefix + name)
            if given is not None and (given.shape != own.shape or own.is_inference()):
                with torch.inference_mode(False):
                    self.store(**{name: own.new_empty(given.shape)})
        super()._load_from_state_dict(state_dict, prefix, *others)
