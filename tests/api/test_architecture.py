"""What docs/architecture.md and docs/auditing.md say of the source."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter

import grimp
import pytest
from checkout import ROOT

PACKAGES = "samegrid", "verify", "conf"
SOURCE = *PACKAGES, "datamodules", "lightning_modules", "samegrid_workflows", "samegrid_cli"


@cache
def imports(at_run_time=False):
    return grimp.build_graph(*PACKAGES, cache_dir=None, exclude_type_checking_imports=at_run_time)


def listed(heading):
    page = (ROOT / "docs" / "auditing.md").read_text("utf-8")
    section = page.split(f"## {heading}\n")[1].split("\n## ")[0]
    files = set()
    for folder, names in re.findall(r"^\| `(\S+)` \|([^|]*)\|", section, re.MULTILINE):
        for name in re.findall(r"`(\S+)`", names):
            path = ROOT / folder / name
            assert path.exists(), f"docs/auditing.md lists {folder}{name}"
            files |= set(path.rglob("*.py")) if path.is_dir() else {path}
    return {path for path in files if path.name != "__init__.py"}


def test_every_file_that_a_certificate_uses_is_on_one_of_the_audit_lists():
    used = {
        ROOT / f"{name.replace('.', '/')}.py"
        for name in imports(at_run_time=True).find_upstream_modules("verify.audit")
    }
    used = {path for path in used if path.exists()} | {ROOT / "verify" / "audit.py"}
    trusted = listed("The trusted core")
    assert used - trusted - listed("What needs no audit") == set()
    assert trusted - used == set()


@pytest.mark.parametrize("path", sorted(listed("The trusted core")), ids=lambda path: path.name)
def test_a_trusted_file_names_its_section_of_the_proof(path):
    docstring = " ".join(ast.get_docstring(ast.parse(path.read_text("utf-8"))).split())
    cited = re.findall(
        r'(docs/[\w-]+\.md)((?:,? (?:and )?"[^"]+")+)', docstring.split("Proof: ")[1]
    )
    assert cited
    for page, sections in cited:
        text = (ROOT / page).read_text("utf-8")
        for section in re.findall(r'"([^"]+)"', sections):
            assert re.search(rf"^(#+ |\*\*){re.escape(section)}(\.?\*\*|$)", text, re.MULTILINE), (
                section
            )


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    # A package's own file only lists its public names.
    modules = {name for name in graph.modules if not graph.find_children(name)}
    edges = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(TopologicalSorter(edges).static_order())) == len(modules)


def test_each_class_has_a_name_of_its_own():
    names = Counter(
        node.name
        for package in SOURCE
        for path in (ROOT / package).rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
