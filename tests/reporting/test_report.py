import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
import samples

import isa_plugins as isa

NASTY = '"></span><script>alert(1)</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_data_stays_text(analysed, tmp_path):
    analysed.var["symbol"] = NASTY + analysed.var["symbol"]
    analysed.obs[NASTY[:4]] = analysed.obs["state"].cat.rename_categories([f"{NASTY}off", f"{NASTY}on"])
    isa.tl.enrich(analysed, {NASTY + term: genes for term, genes in samples.gene_sets(analysed).items()})
    isa.tl.associate(analysed, NASTY[:4])
    isa.report(analysed, tmp_path / "a.html", gene_symbols="symbol", title=NASTY)
    page = Page(tmp_path / "a.html")
    assert [page.tags.count(tag) for tag in ("script", "section", "img")] == [1, 3, 2 + 3 * 2]
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    for text in (f"{NASTY}SYM", f"{NASTY}planted 1", f"{NASTY}on", "genes_first", isa.__version__):
        assert text in page.text


def test_no_modules(bulk, tmp_path):
    with pytest.warns(isa.IsaWarning):
        isa.tl.isa(bulk, var_threshold=50)
    isa.report(bulk, tmp_path / "a.html")
    assert "No module was found" in Page(tmp_path / "a.html").text


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_sorting_and_search_in_a_browser(analysed, tmp_path):
    path, gene = tmp_path / "a.html", isa.get.genes(analysed, "M1")["gene"][0]
    isa.report(analysed, path)
    user = f"""<script>
    const shown = () => [...document.querySelectorAll("#modules tbody tr:not([hidden]) a")].map((a) => a.textContent);
    document.querySelectorAll("#modules th button")[2].click();
    const sorted = shown(), box = document.getElementById("search");
    box.value = "{gene.upper()}";
    box.dispatchEvent(new Event("input"));
    document.title = sorted + " " + shown();
    </script>"""
    path.write_text(path.read_text(encoding="utf-8") + user, encoding="utf-8")
    flags = [f"--disable-{name}" for name in ("gpu", "quic", "background-networking", "component-update", "sync")]
    flags += ["--headless", "--no-first-run", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(["chromium", *flags, "--dump-dom", path.as_uri()], capture_output=True, text=True, check=True)
    by_size = isa.get.modules(analysed).sort_values("n_obs").index
    assert re.search("<title>(.*)</title>", dom.stdout).group(1) == ",".join(by_size) + " M1"


def test_a_weak_term_names_no_module(analysed, tmp_path):
    first, second = (list(isa.get.genes(analysed, k)["gene"]) for k in (0, 1))
    others = list(analysed.var_names[~analysed.varm["isa"].any(1)][:12])
    isa.tl.enrich(analysed, {"telling": first, "weak": second[:4] + others})
    isa.report(analysed, tmp_path / "a.html")
    table, _, rest = (tmp_path / "a.html").read_text(encoding="utf-8").partition("</tbody>")
    assert (">telling<" in table, ">weak<" in table, ">weak<" in rest) == (True, False, True)
