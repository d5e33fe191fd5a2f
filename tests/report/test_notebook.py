"""`print(fit)`, its HTML, `Fit.plot` and `Fit.report`, and the docstrings' examples."""

import doctest
import html
import inspect
import re
import shutil
import subprocess

import pytest
import yaml

import pgest
from kit import DATA, ROOT, SPEC, command, fit, panel
from pgest import api, errors
from pgest.report import export, summary
from pgest.report.names import names_of
from pgest.report.people import characteristics_table
from pgest.report.typical import typical_table

ODD = r"<b>[red]$\frac{x$ & 5% #1_é≥中\1"
QUICK = SPEC | {"criterion": "wald"}


@pytest.fixture(scope="module")
def fitted():
    return fit(QUICK, panel(), labels={"x1": ODD, "a": f"{ODD}!"}, units={"x1": ODD, "y": ODD})


@pytest.mark.parametrize("module", [api, errors])
def test_the_examples_in_the_docstrings(module, monkeypatch):
    monkeypatch.chdir(ROOT)
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_every_public_name_has_a_docstring():
    things = {name: getattr(pgest, name) for name in pgest.__all__}
    things |= {name: own for name, own in vars(pgest.Fit).items() if not name.startswith("_")}
    assert [name for name, thing in things.items() if not thing.__doc__] == []
    assert [
        n for n, own in things.items() if inspect.isfunction(own) and ">>>" not in own.__doc__
    ] == []


def test_print_and_html_are_the_console_s_summary(tmp_path, capfd):
    panel().rename(columns={"x1": "<b>[red]"}).to_csv(tmp_path / "d.csv", index=False)
    spec = QUICK | {"data": "d.csv", "covariates": ["<b>[red]", "x2", "lag(x3)"]}
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(spec))
    run = command(capfd, "fit", tmp_path / "spec.yaml", "--out", tmp_path / "out", "--jobs", 1)
    assert "Warning: " in run.err
    console = run.out.partition("Results are in")[0]
    for one in (pgest.fit(tmp_path / "spec.yaml", jobs=1), pgest.load(tmp_path / "out")):
        assert str(one) == console + run.err.rstrip()
        page = one._repr_html_()
        assert "<b>" not in page
        text = html.unescape(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", page))
        assert text.split() == str(one).replace("─", "").split()


def test_a_plot_has_the_table_s_numbers(fitted):
    averages, modifiers = fitted.plot().axes
    table = fitted.inference["onestep-full"]
    assert list(averages.lines[0].get_xdata()) == [r["estimate"] for r in table.attrs["summaries"]]
    spread = panel()[SPEC["covariates"]].std(ddof=0).to_numpy()
    assert modifiers.lines[0].get_xdata() == pytest.approx(table.estimate[1:] * spread)
    assert averages.get_xlabel() == f"Effect on y ({ODD})"


def test_an_unknown_plot_lists_the_others():
    with pytest.raises(pgest.InputError, match="Did you mean 'forest'.*: forest, overlap, balance"):
        fit(QUICK, panel(), modifiers=[]).plot("forrest")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_label_stays_text(fitted, tmp_path):
    fitted.plot("effect").savefig(tmp_path / "effect.svg")
    assert ODD in html.unescape((tmp_path / "effect.svg").read_text("utf-8"))
    fitted.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<b>" not in page
    assert f">{ODD}! × {ODD}</td>" in html.unescape(page)
    leading, folded = page.split("<details>")[:2]
    assert "95% one-step intervals (" in leading
    assert "95% robust intervals (" in folded and "95% robust intervals (" not in leading
    assert sorted(path.name for path in tmp_path.iterdir()) == ["effect.svg", "page.html"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_the_tables_compile_and_fit_the_page(fitted, tmp_path):
    results = fitted._results
    names = names_of(results)
    leading = names.table(summary.paper_table(results.leading_first()[0], names.term))
    tables = [characteristics_table(results.fit), typical_table(results), leading]
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}\n{export.latex(tables)}\\end{{document}}", "ascii")
    arguments = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    run = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout


def test_a_page_in_the_fit_s_folder_replaces_no_result_and_goes_with_the_fit(tmp_path):
    small = fit(QUICK, panel(), modifiers=[], inference={"methods": []})
    small.save(tmp_path)
    with pytest.raises(pgest.InputError, match="would replace the results"):
        small.report(tmp_path / "fit.json")
    pgest.load(tmp_path).report(tmp_path)
    assert "No intervals were computed." in (tmp_path / "report.html").read_text("utf-8")
    small.save(tmp_path)
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("model", ["snmm", "rule", "sparse-ipw", "msm", "initiation"])
def test_a_folder_of_the_first_release(model):
    loaded = pgest.load(DATA / "format-1" / model / "results")
    estimate = loaded.inference["sandwich"].attrs["summaries"][0]["estimate"]
    assert "95% intervals: sandwich" in str(loaded)
    assert "made by pgest 0.1.0" in loaded._repr_html_()
    assert estimate in [x for line in loaded.plot().axes[0].lines for x in line.get_xdata()]


def test_the_published_form_is_called_so():
    published = fit(QUICK, panel(), inference={"methods": ["upos"], "form": "printed", "draws": 50})
    assert "as published" in str(published) and "printed" not in str(published)
