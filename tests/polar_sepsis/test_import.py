import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import polar_sepsis as ps
from pipeline import api
from tests.polar_sepsis.reference_page import PAGE, page

ROOT = Path(__file__).parents[2]


def run(code, folder):
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})


def test_importing_loads_nothing_heavy(tmp_path):
    run("import sys, polar_sepsis; assert not {'numpy', 'pandas', 'pydantic', 'pipeline'} & set(sys.modules)", tmp_path)


@pytest.mark.parametrize("first", ["import pipeline", "pass"])
def test_a_users_own_pipeline_stays_theirs(tmp_path, first):
    (tmp_path / "pipeline.py").write_text("MINE = True")
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "__init__.py").write_text("raise SystemExit(1)")
    code = f"{first}; import sys; from polar_sepsis import *; import pipeline"
    run(f"{code}; assert pipeline.MINE and 'prefect' not in sys.modules", tmp_path)


def test_pipeline_never_imports_itself_by_name():
    for path in (ROOT / "pipeline").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            assert "pipeline" not in [name.split(".")[0] for name in names], f"{path}: import relatively"


def test_both_imports_share_their_types():
    assert (ps.TreatmentPolicy, ps.InputError, ps.DataWarning) == (api.TreatmentPolicy, api.InputError, api.DataWarning)


def test_the_reference_is_that_of_the_docstrings():
    assert PAGE.read_text(encoding="utf-8") == page(), "run: python -m tests.polar_sepsis.reference_page"
