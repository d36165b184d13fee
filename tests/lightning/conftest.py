import logging
import os
from unittest import mock

import pytest
import pytorch_lightning as pl


@pytest.fixture(autouse=True)
def _contained(tmp_path, monkeypatch, caplog):
    """Lightning writes its logs to the working folder, and settings to the environment."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.WARNING, "pytorch_lightning")
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def trainer():
    def build(max_epochs=500, *callbacks, namespace=pl, **options):
        saves = any(isinstance(callback, namespace.callbacks.ModelCheckpoint) for callback in callbacks)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        return namespace.Trainer(
            accelerator="cpu",
            max_epochs=max_epochs,
            callbacks=list(callbacks),
            enable_checkpointing=saves,
            **{**quiet, **options},
        )

    return build
