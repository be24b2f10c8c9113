"""What programs may rely on. A line of surface.txt is a promise: add lines, never remove one."""

import dataclasses
import importlib
import inspect
import re
import sys
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

from service.api.app import ROUTERS
from service.cli import app
from service.settings.server import Settings
from smc_core.config import Config
from smc_core.distributions import FAMILIES
from smc_core.language.catalogue import built_in_models
from smc_core.offline.kinds import KINDS
from tests.support.server import ROOT

PACKAGES = ("motes", "smc_core", "smc_core.offline", "smc_core.samplers")
#: Users receive these, and do not make them.
NOT_CONSTRUCTED = (
    "Batch",
    "Draws",
    "Estimate",
    "Minimum",
    "Observed",
    "RareEvent",
    "Result",
    "Summary",
)


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.name not in ("self", "cls")]
    for position, each in enumerate(named):
        yield f"({each.name})" if each.kind >= each.KEYWORD_ONLY else f"({position}: {each.name})"


def members(thing):
    """A class's own, and those of its bases that are private to its package."""
    if not inspect.isclass(thing):
        return {}
    public = sys.modules[thing.__module__.partition(".")[0]]
    bases = [
        base
        for base in thing.__mro__[1:]
        if base.__module__.startswith("smc_core.") and base.__name__ not in public.__all__
    ]
    return {name: value for each in (*bases, thing) for name, value in vars(each).items()}


def python_names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"python {package.__name__}.{name}"
            yield path
            if name not in NOT_CONSTRUCTED and not name.endswith(("Error", "Warning")):
                yield from (path + each for each in arguments(thing))
            if dataclasses.is_dataclass(thing):
                yield from (
                    f"{path}.{f.name}" for f in dataclasses.fields(thing) if f.name[0] != "_"
                )
            for member, value in members(thing).items():
                if not member.startswith("_"):
                    yield f"{path}.{member}"
                    if inspect.isfunction(value) or isinstance(value, classmethod):
                        yield from (
                            f"{path}.{member}{a}" for a in arguments(getattr(thing, member))
                        )


def keys(annotation, path):
    """A model's fields at every depth, and the choices of those that have a fixed set."""
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield f"{path}.{field.alias or name}"
            yield from keys(field.annotation, f"{path}.{field.alias or name}")
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path} = {choice}" for choice in typing.get_args(annotation))
    else:
        for inner in typing.get_args(annotation):
            yield from keys(inner, path)


def routes(routers=ROUTERS):
    for route in (route for router in routers for route in router.routes):
        if hasattr(route, "original_router"):
            yield from routes([route.original_router])
            continue
        if route.path.startswith("/dashboard/"):  # These serve the page alone.
            continue
        for method in getattr(route, "methods", None) or ["WS"]:
            yield f"route {method} {route.path}"
            yield from (
                f"route {method} {route.path}?{q.alias}" for q in route.dependant.query_params
            )


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        flags = (flag for each in command.params for flag in each.opts if flag.startswith("-"))
        yield from (f"command {name} {flag}" for flag in flags)


def documented_codes():
    """Those in the docs' tables that have a column headed `code`."""
    for page in ROOT.glob("docs/**/*.md"):
        for table in re.findall(r"(?:^\|.*\n)+", page.read_text("utf-8"), re.MULTILINE):
            header, *rows = (line.split(" | ") for line in table.replace("\n|", "\n").splitlines())
            header = [cell.strip("| ") for cell in header]
            if "`code`" in header:
                cells = (row[header.index("`code`")] for row in rows)
                yield from re.findall(r"`(\w+)`", "".join(cells))


def source():
    files = (*ROOT.glob("service/**/*.py"), *ROOT.glob("smc_core/**/*.py"))
    return "".join(file.read_text("utf-8") for file in files)


def error_codes():
    """Those that are raised in the usual ways, and documented ones however they are raised."""
    text = source()
    codes = re.findall(r'(?:[({ ][45]\d\d[,:]|\bcode ?=|\bFailure\(|\.failed\()\s*"(\w+)"', text)
    codes += [code for code in documented_codes() if f'"{code}"' in text]
    return {f"code {code}" for code in codes}


def job_options():
    for name, kind in KINDS.items():
        yield f"job {name}"
        yield from keys(kind.options, f"job {name}")


def surface():
    found = {*python_names(), *routes(), *commands(), *error_codes(), *job_options()}
    found |= {*keys(Config, "config"), *keys(Settings, "settings")}
    found |= {f"model {name}" for name in built_in_models()}
    return found | {f"distribution {name}" for name in FAMILIES}


def test_nothing_public_has_gone_and_nothing_has_become_public_by_accident():
    promised = set(Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines())
    assert sorted(promised - surface()) == [], "programs rely on these"
    assert sorted(surface() - promised) == [], "add these to surface.txt, if they are to stay"


def test_every_error_code_and_flag_is_in_the_docs():
    docs = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    names = {line.split()[-1] for line in (*error_codes(), *commands())}
    names.remove("invalid")  # The base class's, which nothing raises.
    assert [name for name in sorted(names) if not re.search(rf"[` ]{name}[` =]", docs)] == []


def test_every_error_code_in_the_docs_is_in_the_source():
    documented, text = set(documented_codes()), source()
    assert {"storage_unavailable", "time_limit"} <= documented
    assert [code for code in sorted(documented) if f'"{code}"' not in text] == []


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
