"""`torchcp fit`, `validate`, `test` and `predict`."""

import argparse
import sys
import traceback
from pathlib import Path
from typing import Any

import torch
from jsonargparse.typing import Path as ConfigPath
from pytorch_lightning import LightningDataModule
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from .._base.modules import uncompiled
from .._tables.patch import free_name
from .._training.batches import indices_of
from ..io._files import check_not_an_input
from ..io._labelled import as_numpy, label_frame
from ..io._saved import save
from ..io._write import write_table
from ._checkpoint import can_rebuild
from ._config import cause_of, given_options, named_files
from ._feed import check_labels
from ._lists import list_table
from ._samples import SampleDataModule
from ._standalone import CompletionModule

_REPORTERS = ("torchcp", "pytorch_lightning", "jsonargparse")


def main(argv: list[str]) -> None:
    """Run one of Lightning's commands. A fault in the input ends it with one line."""
    options, files = given_options(argv)
    search_path = list(sys.path)  # the user's classes may be beside a config, or in the working folder
    sys.path += [str(folder.resolve()) for folder in (*(file.parent for file in files), Path())]
    try:
        CompletionCLI(argv, options)
    except argparse.ArgumentError as error:
        print(f"torchcp: error: {cause_of(str(error))}", file=sys.stderr)
        sys.exit(2)
    except (ValueError, OSError, FloatingPointError, MisconfigurationException) as error:
        # The parser wraps an error of the data module in a page about types.
        wrapped = str(error).startswith("Does not validate")
        sys.exit(f"torchcp: error: {cause_of(str(error)) if wrapped else error}")
    except (TypeError, RuntimeError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _REPORTERS:
            raise  # a fault in the user's own code, which needs its traceback
        sys.exit(f"torchcp: error: {error}")
    finally:
        sys.path[:] = search_path


class CompletionCLI(LightningCLI):
    """Train and use a completion model with Lightning."""

    def __init__(self, argv: list[str], options: dict[str, Any]) -> None:
        self._given = options
        super().__init__(
            CompletionModule,
            LightningDataModule,
            subclass_mode_model="model.class_path" in options or isinstance(options.get("model"), str),
            subclass_mode_data=True,
            args=argv,
            seed_everything_default=False,  # the module and the data have seeds of their own
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "torchcp", "exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        if any(key.startswith("model.") and key.endswith(".shape") for key in self._given):
            return
        owner = "model.init_args" if self.subclass_mode_model else "model"
        if not self.subclass_mode_model or {f"{owner}.model", "model.model"} & set(self._given):
            owner += ".model.init_args"  # otherwise the module builds its model by itself
        parser.link_arguments("data.shape", f"{owner}.shape", apply_on="instantiate")

    def _parse_ckpt_path(self) -> None:
        """The config describes the module; Lightning would put a subclass's hyperparameters in its place."""

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> Any:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        outputs = {
            "fit": "a file for the model, as torchcp.save writes it",
            "predict": "a table of predictions",
        }
        if subcommand in outputs:
            parser.add_argument("-o", "--output", type=Path | None, help=outputs[subcommand])
        return parser

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)  # without the warning that `args` repeats sys.argv

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        self.output = config.pop("output", None)  # the config is saved, and should serve every command
        if self.subcommand != "fit" and config.ckpt_path is None:
            raise ValueError(f"{self.subcommand} needs a trained model; pass --ckpt_path")
        if self.subcommand == "predict" and self.output is None:
            self.output = Path(config.trainer.default_root_dir or "", "predictions.csv")
        if self.output is not None:
            inputs = [config.data, config.model, config.ckpt_path]
            files = [*named_files(config, strings=False), *named_files(inputs, strings=True)]
            check_not_an_input(self.output, [*files, *named_files(self.config.get("config"), strings=True)])
        if config.trainer.accelerator in ("cuda", "gpu") and not torch.accelerator.is_available():
            raise ValueError(
                "the config asks for a GPU, and PyTorch finds none; pass --trainer.accelerator=cpu"
            )
        graphs, features, coupled = (
            config.data.get(f"init_args.{n}") for n in ("graphs", "features", "coupled")
        )
        for owner in [config.data, features or {}, *(graphs or []), *(coupled or {}).values()]:
            for key, value in list(owner.items()):
                if isinstance(value, ConfigPath):  # the copy of the config among the logs must find it too
                    owner[key] = type(value)(value.absolute)

    def before_fit(self) -> None:
        if self.output and not can_rebuild(self.model.trained_network):
            raise ValueError(
                "--output saves the package's own models, and this one has code of yours; leave it out, and "
                "use the checkpoint"
            )

    def after_fit(self) -> None:
        if self.output and self.trainer.is_global_zero:
            save(uncompiled(self.model.model), self.output)

    def predict(self, **arguments: Any) -> None:
        data = self.datamodule
        trainer: Any = self.trainer
        task = self.model.asking_task()
        is_layer = not task.takes_entries
        if is_layer and not (isinstance(data, SampleDataModule) and trainer.world_size == 1):
            raise ValueError(
                "predict lists the gaps of a SampleDataModule's file, on one device; for other samples, call "
                "Trainer.predict or the saved layer"
            )
        listed = task.options.top_k is not None or (task.ranks and self.model.loss is None)
        if listed:  # the Trainer is only to load the checkpoint
            trainer.limit_predict_batches = 0
        batches = trainer.predict(**{**arguments, "return_predictions": True})
        if listed:
            if trainer.is_global_zero:
                check_labels(self.model, None)
                lists = list_table(self.model.asking_task(), data)
                write_table(lists, self.output)
                print(f"wrote {len(lists):,} recommendations to {self.output}")
            return
        predictions = torch.cat(batches).cpu()
        if is_layer:
            indices, predictions = data.filled_gaps(predictions)
        else:
            indices = torch.cat([indices_of(batch) for batch in trainer.predict_dataloaders])
        parts: list[Any] = [(indices[: len(predictions)], predictions)] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(parts, parts[0])
        if not trainer.is_global_zero:
            return
        indices, predictions = (torch.cat(column) for column in zip(*parts))
        frame = getattr(data, "queries", None)
        frame = (
            label_frame(indices.numpy(), getattr(data, "labels", None))
            if frame is None
            else frame.reset_index(drop=True)
        )
        frame[free_name("prediction", frame)] = as_numpy(predictions)
        write_table(frame, self.output)
        print(f"wrote {len(frame):,} predictions to {self.output}")
