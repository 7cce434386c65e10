"""From the command line and a TOML file to a job's settings."""

import argparse
import difflib
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from prefdiff_spark import __version__
from prefdiff_spark._cli import values
from prefdiff_spark._cli.load_settings import LoadSettings
from prefdiff_spark._cli.settings import JOBS as SPARK_JOBS
from prefdiff_spark._cli.settings import Settings
from prefdiff_spark._reading import ReadOptions
from prefdiff_spark._runtime.errors import SettingsError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

JobSettings = Settings | LoadSettings
JOBS: dict[str, type[JobSettings]] = {**SPARK_JOBS, LoadSettings.job: LoadSettings}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingsError(f"{message}. See {self.prog} --help.")


def parse(arguments: Sequence[str]) -> JobSettings:
    parsed, strays = _parser().parse_known_args(_with_negatives_attached(arguments))
    flags = vars(parsed)
    model = JOBS[flags.pop("job")]
    known = fields(model)
    if strays and not strays[0].startswith("-"):
        raise SettingsError(f"{strays[0]} follows no flag. See prefdiff {model.job} --help.")
    if strays:
        name = strays[0].partition("=")[0]
        raise SettingsError(f"{model.job} has no flag {name}.{_nearest(name, known, '--')}")
    keys = _read_toml(flags.pop("config"), known) if "config" in flags else {}
    try:
        if "conf" in flags:  # they add to the file's
            flags["conf"] = values.pairs(keys.get("conf", {})) | values.pairs(flags["conf"])
        elif "conf" in keys:
            keys["conf"] = values.pairs(keys["conf"])
        settings = model.model_validate(keys | flags)
    except ValidationError as error:
        raise SettingsError("\n".join(map(_complaint, error.errors()))) from None
    except ValueError as error:
        raise SettingsError(f"--conf: {error}.") from None
    settings.check()
    return settings


def fields(model: type[JobSettings]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parser() -> _Parser:
    parser = _Parser(prog="prefdiff", description="Exact diffusion recommendations on Spark.")
    parser.add_argument("--version", action="version", version=__version__)
    jobs = parser.add_subparsers(dest="job", required=True)
    for name, model in JOBS.items():
        paths = "--input DIR --to URL" if model is LoadSettings else "--input PATH --output DIR"
        job = jobs.add_parser(
            name,
            help=model.__doc__,
            description=model.__doc__,
            usage=f"prefdiff {name} {paths} [options]",
            prog=f"prefdiff {name}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        job.add_argument("--config", help="A TOML file with any flag as a key. Flags win.")
        reading = job.add_argument_group("reading; whatever is left out is detected")
        for key, field in fields(model).items():
            group = reading if key in ReadOptions.model_fields else job
            group.add_argument(flag(key), help=_help(field), **_action(key, field))
    return parser


def _action(key: str, field: FieldInfo) -> dict[str, Any]:
    if field.annotation is bool:
        return {"action": argparse.BooleanOptionalAction}
    if key == "conf":
        return {"action": "append", "metavar": "KEY=VALUE"}
    action: dict[str, Any] = {}
    if get_origin(field.annotation) is Literal:
        action["metavar"] = "|".join(get_args(field.annotation))
    extra = field.json_schema_extra
    if isinstance(extra, dict) and "bare" in extra:  # what the flag means with no value
        action |= {"nargs": "?", "const": extra["bare"]}
    return action


def _help(field: FieldInfo) -> str:
    if field.is_required() or not field.default or field.default == [None]:
        return str(field.description)
    return f"{field.description} Default: {','.join(map(str, values.listed(field.default)))}."


def _with_negatives_attached(arguments: Sequence[str]) -> list[str]:
    """argparse would take -1:0:0.05 or -1e-3 for a flag."""
    joined: list[str] = []
    for argument in arguments:
        follows_flag = joined and re.fullmatch(r"--[\w-]+", joined[-1])
        if follows_flag and re.match(r"-(\d|\.\d|inf|nan)", argument, re.IGNORECASE):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _read_toml(path: str, known: Collection[str]) -> dict[str, Any]:
    try:
        data = Path(path).read_bytes()
        table = tomllib.loads(data.decode("utf-16" if data[:1] in b"\xff\xfe" else "utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"Cannot read --config {path}: {error.strerror}.") from None
    except ValueError as error:
        raise SettingsError(f"{path} is not TOML in UTF-8: {error}.") from None
    keys = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            raise SettingsError(f"{path} has an unknown key {key!r}.{_nearest(key, known, '')}")
        if name in keys:
            raise SettingsError(f"{path} gives {key} twice. Keep one.")
        keys[name] = value
    return keys


def _nearest(name: str, known: Collection[str], prefix: str) -> str:
    spelled = [key.replace("_", "-") for key in known]
    nearest = difflib.get_close_matches(name.lstrip("-").replace("_", "-"), spelled, 1, cutoff=0)
    return f" The nearest known one is {prefix}{nearest[0]}."


def _complaint(error: Any) -> str:
    name = flag(str(error["loc"][0]))
    if error["type"] == "missing":
        return f"{name} is needed, as a flag or in --config."
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{name} {error['input']}: {message.rstrip('.')}."
