import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import snippets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets.snippets(p)], ids=lambda page: page.name
)
def test_the_snippets_run(page, tmp_path):
    command = [sys.executable, snippets.__file__, page]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / path).exists(), path
