"""The manual's examples run, its links lead somewhere, and it lists what is public."""

import re
import shlex
import shutil
from dataclasses import fields

import pytest
from launching import ROOT
from projects import wavy_readings, write_table

import pde_m3c as m3c
from pde_m3c.cli import main
from pde_m3c.cli.arguments import make_parser
from pde_m3c.methods.settings import Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    code, names = "\n".join(blocks(page, "python")), {}
    if "dolfinx" in code:
        pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    monkeypatch.chdir(shutil.copytree(ROOT / "meshes", tmp_path / "meshes").parent)
    exec(compile(code, str(page), "exec"), names)
    assert all(item.converged for item in names.values() if isinstance(item, m3c.Result))


@pages_with("toml")
@pytest.mark.slow
def test_problem_files_run(page, tmp_path):
    shutil.copy(ROOT / "demos" / "survey" / "times.csv", tmp_path)
    x, y, value = wavy_readings()
    write_table(tmp_path / "stations.csv", x=x, y=y, temperature=value)
    for text in blocks(page, "toml"):
        (tmp_path / "p.toml").write_text(text)
        assert main(["run", str(tmp_path / "p.toml"), "--out", str(tmp_path), "--overwrite"]) == 0


def test_commands_have_flags_and_files_that_exist():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = re.findall(r"pde-m3c ((?:demo|run|check) [^#\n]*)", text)
    assert len(commands) > 5
    for command in commands:
        file = getattr(make_parser().parse_args(shlex.split(command)), "file", "")
        assert (ROOT / file).exists() or (ROOT / "demos" / "survey" / file).exists()


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for name, anchor in re.findall(
            r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ]


def test_the_api_page_lists_every_public_name_option_and_field():
    fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    names = {field.name for kind in (Settings, m3c.Result) for field in fields(kind)}
    assert not {*m3c.__all__, *fem.__all__, *names} - listed
