"""The examples in the manual run, and the reference is complete."""

import re
from pathlib import Path

import pytest

import jaxnl

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
}


@pytest.mark.parametrize("name", sorted(name for name in PAGES if "```python" in PAGES[name]))
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL))
    assert "assert" in code
    exec(compile(code, name, "exec"), {})


def test_every_public_name_and_result_is_documented():
    names = [*jaxnl.__all__, *jaxnl.pulses.__all__, *jaxnl.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", PAGES["api.md"])] == []
    results = re.findall(
        r"^    (\w+) = ", (ROOT / "jaxnl/support/results.py").read_text("utf-8"), re.MULTILINE
    )
    assert re.findall(r"^\| `(\w+)` \|", PAGES["results.md"], re.MULTILINE) == results
