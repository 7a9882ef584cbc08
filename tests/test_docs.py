"""The examples in README.md and docs/ run as written, and their links lead somewhere."""

import ast
import re
import shlex
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest
import yaml

import torchrcc
from torchrcc.app.settings import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```$")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def steps(page):
    """Each ```python block, and each `$ torchrcc` line of a ```console block, in order."""
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            yield language, code
        elif language == "console":
            yield from (
                (language, line) for line in re.findall(r"(?m)^\$ (torchrcc\b.*)", code.replace("\\\n", ""))
            )


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, run_command):
    """A command must exit with 0, unless its line ends with a comment such as `# exit 5`."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in steps(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            ran = run_command(*shlex.split(code, comments=True)[1:])
            stated = re.search(r"#.*\bexits? (?:with )?(\d)", code)
            assert ran.code == (int(stated[1]) if stated else 0), f"{code}\n{ran.out}{ran.err}"


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_references_give_every_name_and_default():
    api, command_line = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "command-line.md")
    )
    assert [name for name in torchrcc.__all__ if f"`{name}" not in api] == []
    listed = dict(re.findall(r"(?m)^\| `(\w+)`(?: †)? \| `([^`]*)` \|", api))
    assert {name: ast.literal_eval(text) for name, text in listed.items()} == torchrcc.solve.__kwdefaults__
    own = dict(re.findall(r"(?m)^\| `(\w+)` \| `([^`]*)` \|", command_line))
    defaults = torchrcc.solve.__kwdefaults__ | {name: yaml.safe_load(text) for name, text in own.items()}
    assert all(defaults[name] == value for name, value in asdict(Settings()).items() if name != "problem")
