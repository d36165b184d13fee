"""`torchcp fit`, `validate`, `test` and `predict`."""

import sys
from pathlib import Path
from typing import Any

import torch
from jsonargparse.typing import Path as ConfigPath
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from ..io import as_numpy, free_name, label_frame, save, write_table
from ._standalone import CompletionDataModule, CompletionModule


def main(argv: list[str]) -> None:
    """Run one of Lightning's commands. A fault in the input ends it with one line."""
    try:
        CompletionCLI(
            CompletionModule,
            CompletionDataModule,
            subclass_mode_data=True,
            args=argv,
            seed_everything_default=False,  # the module and the data have seeds of their own
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "torchcp"},
        )
    except (ValueError, OSError, FloatingPointError) as error:
        # The parser wraps an error of the data module in a page about types.
        wrapped = str(error).startswith("Does not validate")
        sys.exit(f"torchcp: error: {error.__cause__ if wrapped and error.__cause__ else error}")


class CompletionCLI(LightningCLI):
    """Train and use a completion model with Lightning."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.shape", "model.model.init_args.shape", apply_on="instantiate")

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

    def after_fit(self) -> None:
        if self.output and self.trainer.is_global_zero:
            save(self.model.model, self.output)

    def predict(self, **arguments: Any) -> None:
        data = self.datamodule
        trainer: Any = self.trainer
        predictions = torch.cat(trainer.predict(**{**arguments, "return_predictions": True})).cpu()
        indices = torch.cat([batch.indices for batch in trainer.predict_dataloaders])
        parts: list[Any] = [(indices[: len(predictions)], predictions)] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(parts, parts[0])
        if not trainer.is_global_zero:
            return
        indices, predictions = (torch.cat(column) for column in zip(*parts))
        frame = getattr(data, "queries", None)
        frame = (
            label_frame(indices.numpy(), getattr(data.train, "labels", None))
            if frame is None
            else frame.reset_index(drop=True)
        )
        frame[free_name("prediction", frame)] = as_numpy(predictions)
        output = self.output or Path(trainer.default_root_dir, "predictions.csv")
        write_table(frame, output)
        print(f"wrote {len(frame):,} predictions to {output}")
