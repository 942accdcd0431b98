"""The manual's Python runs and prints what its comments show, and its links lead somewhere."""

import re
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
VALUE = r"(?<![\w.])(?:-?\d+(?:/\d+|\.?\d*(?:e[-+]?\d+)?)|True|False|nan|inf)"


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def shows(printed, comment):
    """Compare a comment's values to its own digits, "Under X", or a start and "...". Prose passes."""
    values = re.findall(VALUE, printed)
    if comment.endswith(" ..."):
        return printed.startswith(comment.removesuffix(" ..."))
    if bound := re.match(f"Under ({VALUE})", comment):
        return bool(values) and all(abs(float(value)) < float(bound[1]) for value in values)
    if re.search(r"[A-Za-z]", re.sub(rf"{VALUE}|\band\b|torch\.Size|tensor", "", comment)):
        return True
    shown = re.findall(VALUE, comment)
    return len(shown) == len(values) and all(map(rounds_to, values, shown))


def rounds_to(value, shown):
    if value.isalpha() or shown.isalpha():
        return value == shown
    last_digit = 1e-4 if "/" in shown else 10.0 ** Decimal(shown).as_tuple().exponent
    return abs(float(value) - Fraction(shown)) <= 0.51 * last_digit


def checking_print(lines):
    def check(*items, **options):
        code, _, comment = lines.get(sys._getframe(1).f_lineno, "").partition("  # ")
        printed = " ".join(map(str, items))
        assert not comment or shows(printed, comment), f"{code} prints {printed}, and not {comment}"

    return check


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in snippets(page):
        if "torchrl" in snippet:
            pytest.importorskip("torchrl")
        namespace["print"] = checking_print(dict(enumerate(snippet.splitlines(), 1)))
        exec(compile(snippet, str(page), "exec"), namespace)


@pytest.mark.parametrize(
    ("printed", "comment", "agrees"),
    [
        ("tensor([[0.5000]], dtype=torch.float64) tensor(1.3333)", "1/2 and 4/3", True),
        ("tensor(1.3000)", "4/3", False),
        ("tensor([[0.3512, -0.7849]], grad_fn=<AddBackward0>)", "[[0.35, -0.78]]", True),
        ("0.357", "0.35", False),
        ("0.35 0.1", "0.35", False),
        ("[True, False] torch.Size([3])", "[True, True] torch.Size([3])", False),
        ("[0.002, 0.02]", "Under 0.01 for both.", False),
        ("The log shows a delay.", "The log shows an offset ...", False),
        ("0.5", "the gain, for 2 states", True),
    ],
)
def test_the_comparison_of_outputs_can_fail(printed, comment, agrees):
    assert shows(printed, comment) == agrees


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!http|#)([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_anchors_lead_to_headings(page):
    def anchors(target):
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if link[1] not in anchors(page.parent / (link[0] or page.name))] == []
