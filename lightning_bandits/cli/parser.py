"""The jsonargparse parser that the commands share, with errors of a few lines."""

from argparse import SUPPRESS
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NoReturn

from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import register_type

from lightning_bandits.cli.classes import CHOICES
from lightning_bandits.cli.flags import as_flags
from lightning_bandits.core.threats import Pixels
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.victims import Victim
from lightning_bandits.victims.factory import search_working_directory

register_type(Pixels, serializer=float, deserializer_exceptions=InputError)


class Parser(ArgumentParser):
    refused: Mapping[str, str] = {}  # flags that users may expect, and what to use instead

    def add_shared_flags(self) -> None:
        """`--config`, the seed and the data."""
        self.add_argument(
            "--config",
            action="config",
            help="A YAML file, or the name of a shipped config. Several merge in order.",
        )
        self.add_argument(
            "--seed_everything", type=int, default=0, help="The seed of every random choice."
        )
        self.add_class_arguments(ImageNetDataModule, "data")

    def add_victim_flags(self) -> None:
        self.add_subclass_arguments(
            Victim,
            "model.victim",
            default={"class_path": "lightning_bandits.victims.Timm"},
            help="The model under attack: Timm, Transformers, Onnx, Factory or KServe.",
        )

    def hide(self, names: Collection[str]) -> None:
        """Leaves these flags out of the help. They are still read, as from a run's config."""
        for action in self._actions:
            if action.dest in names:
                action.help = SUPPRESS

    def read(self, argv: Sequence[str], ignored: Sequence[str] = ()) -> Namespace:
        """The settings, with every class built. Config files may hold `ignored` ones too."""
        search_working_directory()  # for the user's own methods, priors, loggers and callbacks
        known = {flag[2:] for action in self._actions for flag in action.option_strings}
        known = {name for name in known if name and ":" not in name and not name.endswith("+")}
        defaults = {name: self.get_default(name)["class_path"] for name in CHOICES if name in known}
        argv = as_flags(argv, known, defaults, ignored, self.refused)
        try:
            return self.instantiate(self.parse_args(argv))
        except InputError:
            raise
        except (ValueError, TypeError) as error:
            causes = [cause for cause in _causes(error) if isinstance(cause, InputError)]
            raise (causes[-1] if causes else InputError(str(error))) from None

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line for line in message.splitlines() if line.strip()]
        raise InputError("\n".join([*lines[:6], f"See {self.prog} --help."]))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
