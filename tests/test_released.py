"""What a release offered still stands: names, arguments, defaults, flags and options."""

import inspect
import json
from functools import reduce

import pytest
from launching import ROOT

import pde_m3c as m3c
from pde_m3c.cli.arguments import make_parser
from pde_m3c.methods.settings import Settings

pytest.importorskip("pde_m3c.fem", exc_type=ImportError)

FILES = sorted((ROOT / "tests" / "fixtures" / "released").glob("*.json"))
pytestmark = pytest.mark.parametrize(
    "release", [json.loads(file.read_text()) for file in FILES], ids=[file.stem for file in FILES]
)


def test_every_call_still_binds_to_the_same_arguments(release):
    for name, before in release["signatures"].items():
        target = reduce(getattr, name.split("."), m3c)
        if before is None:
            continue
        now = {k: p for k, p in inspect.signature(target).parameters.items() if k != "self"}
        for place, (argument, kind, default) in enumerate(before):
            found = now[argument]
            assert found.kind.name == kind, (name, argument)
            assert not kind.startswith("POSITIONAL") or list(now)[place] == argument, (
                name,
                argument,
            )
            assert default in ("required", repr(found.default)), (name, argument)
        added = [now[argument] for argument in now.keys() - {item[0] for item in before}]
        assert all(item.default is not item.empty for item in added), name


def test_every_flag_and_option_is_still_there(release):
    for command, flags in release["flags"].items():
        parser = make_parser()
        for word in command.split():
            parser = parser._subparsers._group_actions[0].choices[word]
        assert set(flags) <= set(parser._option_string_actions), command
    assert release["options"].items() <= vars(Settings()).items()
