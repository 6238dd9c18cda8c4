"""The files of an evaluation. Its folder may be shared with `fit` and `extract`, so it has no manifest."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..io.atomic import atomic_file
from ..io.results import write_table
from ..runs import outputs
from ..runs.manifest import new_manifest, write_manifest
from ..runs.study import RESULT_TABLES
from .evaluation import Evaluated

_COMMAND = "evaluate"
_REPORT = "report.html"
_OUR_MARK = b'<meta name="generator" content="polar evaluate">'
_HEAD_BYTES = 1000


def check_evaluation_folder(folder: Path) -> None:
    """Before any work."""
    outputs.check_folder(folder)
    outputs.check_file(folder / "summary.parquet", _COMMAND)


def write_evaluation(evaluated: Evaluated, folder: Path, *, report: bool) -> dict[str, Path]:
    """Replace an earlier evaluation's files, and nobody else's. Returns the paths, by what they hold."""
    tables = evaluated.result.tables
    files = {name: folder / f"{name}.parquet" for name in tables}
    for path in files.values():  # all of them first, so that a refusal leaves the earlier results whole
        outputs.check_file(path, _COMMAND)
    page = folder / _REPORT
    if _is_our_report(page):
        with outputs.writing(page):
            page.unlink()
    for name, path in files.items():
        outputs.write_frame(tables[name], path, _COMMAND, private=False)
    for stale in (folder / f"{name}.parquet" for name in RESULT_TABLES if name not in files):
        with suppress(InputError):  # somebody else's file stays
            outputs.check_file(stale, _COMMAND)
            stale.unlink(missing_ok=True)
    if report and (page.exists() or page.is_symlink()):
        evaluated.result.warnings.append(f"{page} is not from an evaluation, so it was kept, and there is no report.")
    elif report:
        _write_report(evaluated, page)
        files["report"] = page
    return files


def _is_our_report(page: Path) -> bool:
    with suppress(OSError):
        if page.is_file():
            with page.open("rb") as file:
                return _OUR_MARK in file.read(_HEAD_BYTES)
    return False


def _write_report(evaluated: Evaluated, page: Path) -> None:
    """The report is drawn from a folder like a run's. The page holds its figures, so only the page is kept."""
    from ..report.page import write_page  # matplotlib is slow to import

    result = evaluated.result
    manifest = new_manifest(
        _COMMAND,
        settings=evaluated.settings.model_dump(mode="json"),
        source={"kind": "table", "name": evaluated.name},
        rules=evaluated.settings.rules,
        notes=result.notes,
        warnings=result.warnings,
        dose_edges=evaluated.schema.dose_edges,
        **{name: {} for name in ("inputs", "plugins", "timings")},
        **{name: [] for name in ("attrition", "comparison", "checks")},
    )
    with tempfile.TemporaryDirectory(prefix="polar-") as scratch:
        for name, frame in (result.tables | evaluated.details).items():
            write_table(frame, Path(scratch, f"{name}.parquet"))
        write_manifest(Path(scratch), manifest)
        drawn = write_page(Path(scratch))
        with outputs.writing(page), atomic_file(page) as partial:
            shutil.copyfile(drawn, partial)
