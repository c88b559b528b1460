"""Runs the docs' code, the examples and the command line."""

import csv
import inspect
import io
import re
import runpy
import subprocess
import sys
import tokenize
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close

import emsde

pytestmark = pytest.mark.once
ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def run(*arguments, folder):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=300)


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


each_page_with_code = pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.name)


@each_page_with_code
def test_a_pages_code_runs(page, tmp_path):
    code = "\n".join(blocks_of(page))
    if page.name == "dividends.md":
        # bench/ runs this page at its full size.
        code = re.sub(r"paths=2\*\*\d+", "paths=2**10", code)
    (tmp_path / "page.py").write_text(code, "utf-8")
    done = run("-W", "error::UserWarning", "-W", "error::RuntimeWarning", "page.py", folder=tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_readme_shows_what_its_example_prints(capsys):
    exec(blocks_of(ROOT / "README.md")[0], {})
    shown = re.search(r"```text\n(.*?)\.\.\.\n```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    assert capsys.readouterr().out.startswith(shown)


@each_page_with_code
def test_code_fits_the_sites_width(page):
    assert [line for block in blocks_of(page) for line in block.splitlines() if len(line) > 88] == []


def unchecked_numbers(block):
    """The numbers of two or more digits in the block's comments that nothing would show to be wrong.

    A comment on a line of its own may repeat a number from the block's code. A comment at the end of a line reads as
    that line's result, so it may only repeat a number from an `assert`.
    """
    tokens = list(tokenize.generate_tokens(io.StringIO(block).readline))
    numbers = [token for token in tokens if token.type == tokenize.NUMBER]
    in_code = {token.string.replace("_", ",") for token in numbers}
    asserted = {token.string.replace("_", ",") for token in numbers if token.line.lstrip().startswith("assert ")}
    unchecked = []
    for comment in tokens:
        if comment.type == tokenize.COMMENT:
            allowed = in_code if comment.line.lstrip().startswith("#") else asserted
            quoted = re.findall(r"\d+(?:[.,/]\d+|e-?\d+)*", comment.string)
            unchecked += [number for number in quoted if len(number) > 1 and number not in allowed]
    return unchecked


@each_page_with_code
def test_a_page_asserts_the_numbers_that_it_claims(page):
    assert [number for block in blocks_of(page) for number in unchecked_numbers(block)] == []


@pytest.mark.parametrize(
    ("block", "unchecked"),
    [
        ("print(f(0.8))  # about 0.8", ["0.8"]),
        ("# It is near 1/2, to 1e-3, after 65,536 steps.\nprint(f())", ["1/2", "1e-3", "65,536"]),
        ("assert f() < 0.79  # below 0.798", ["0.798"]),
        ("print(f())  # below 0.798\nassert f() < 0.798", []),
        ("# The path starts at 0.3.\nprint(f(0.3), '# 0.5')  # x[0]", []),
    ],
)
def test_unchecked_numbers_are_found(block, unchecked):
    assert unchecked_numbers(block) == unchecked


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_has_the_version():
    assert f"\nversion: {emsde.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def missing_from(reference):
    """The public names, and the arguments of public calls, that the text does not give as code in the right place."""
    spans = re.findall(r"`([^`]+)`", reference)

    def words(texts):
        return set(re.findall(r"\w+", " ".join(texts)))

    missing = [name for name in emsde.__all__ if name not in words(spans)]
    # The arguments of `simulate` have a table, which the estimators refer to.
    table = reference.partition("| Argument |")[2].partition("\n\n")[0]
    shared = words(re.findall(r"^\| ([^|]+) \|", table, re.MULTILINE)) | {"model"}
    for name in emsde.__all__:
        value = getattr(emsde, name)
        signatures = [span for span in spans if span.startswith(f"{name}(")]
        if inspect.isfunction(value) or signatures:
            refers_to_table = any("..." in signature for signature in signatures)
            given = words(signatures) | (shared if refers_to_table else set())
            missing += [
                f"{name}({argument})" for argument in inspect.signature(value).parameters if argument not in given
            ]
    return missing


def test_the_reference_has_every_public_name_and_argument():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert missing_from(reference) == []
    assert missing_from(reference.replace("eps, steps or dt", "steps or dt")) == ["occupation_time(eps)"]
    assert missing_from(reference.replace("`Estimate`", "an estimate")) == ["Estimate"]


@pytest.mark.parametrize("name", ["dry_friction", "first_passage"])
def test_examples_meet_their_closed_forms(name, tmp_path):
    figures = re.findall(
        r"([\d.]+) \+- ([\d.]+), exact ([\d.]+)", run(ROOT / "examples" / f"{name}.py", folder=tmp_path).stdout
    )
    estimate, stderr, exact = np.array(figures, float).T
    assert_close(estimate, stderr, exact, largest_stderr=0.04 * exact, bias=0.002)


@pytest.mark.parametrize("name", ["dividends", "transformation_figure"])
def test_examples_draw_their_figures(name, tmp_path):
    done = run(ROOT / "examples" / f"{name}.py", "figure.png", folder=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["step_function", "unit_circle", "dividends"])
def test_the_papers_lemmas(name):
    order, log_chances = runpy.run_path(ROOT / "examples" / "lemmas.py")["measure"](getattr(emsde.examples, name)())
    assert 0.95 < order < 1.3
    assert (np.diff(log_chances)[1:] < -0.4).all()


def test_the_paper_command(tmp_path):
    done = run("-m", "emsde", "paper", "--out", "a/b", folder=tmp_path)
    for words in ("7398.97", "These are ours", "other hardware", "exact transform", "chosen to match", "128 to 2,048"):
        assert words in done.stdout
    assert "+- 0.00" not in done.stdout and "examples" not in done.stderr
    assert (tmp_path / "a/b/paper.png").stat().st_size > 10_000
    rows = list(csv.DictReader((tmp_path / "a/b/paper.csv").read_text("utf-8").splitlines()))
    errors = {(row["experiment"], row["example"], row["method"], row["steps"]): float(row["error"]) for row in rows}
    for name, published in ("step function", 0.1324), ("unit circle", 0.0195):
        normalised = errors["figure", name, "Euler", "512"] / errors["figure", name, "Euler", "2"] / 2
        assert normalised == pytest.approx(published, rel=0.15)
    rates = re.findall(r"^ *rate +(.*)", done.stdout, re.MULTILINE)
    assert len(rates) == 2 and min(map(float, " ".join(rates).split())) > 0.35
    assert errors["table", "exact transform", "Transformed", "512"] < 1e-10


def test_the_other_commands(tmp_path):
    assert (
        f"emsde {emsde.__version__}, instruction set {emsde.info()['simd']}, threads"
        in run("-m", "emsde", "info", folder=tmp_path).stdout
    )
    assert run("-m", "emsde", "--version", folder=tmp_path).stdout.strip() == f"emsde {emsde.__version__}"
    (tmp_path / "taken").touch()
    done = run("-m", "emsde", "paper", "--out", "taken", folder=tmp_path)
    assert done.returncode == 1 and "cannot write to taken" in done.stderr and "Traceback" not in done.stderr
