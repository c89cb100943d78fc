import shutil

import pytest
from matplotlib.backend_bases import GraphicsContextBase, RendererBase

import gridflock
from gridflock.experiments.report import drawing
from gridflock.experiments.report.story import timeline

FLAGS = ["gpu", "quic", "background-networking", "component-update", "sync"]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[f"--disable-{flag}" for flag in FLAGS])
        yield browser
        browser.close()


def open_offline(browser, results, width=1100):
    page = browser.new_context(offline=True, viewport={"width": width, "height": 900}).new_page()
    complaints = []
    page.on("request", lambda request: request.url.startswith("data:") or complaints.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(address := (results.folder / "report.html").as_uri())
    assert complaints == [address]
    assert page.evaluate("[...document.images].every(image => image.complete && image.naturalWidth > 300)")
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


@pytest.mark.parametrize("width", [1100, 400])
def test_the_report_tells_the_story_offline(browser, morning, width):
    page = open_offline(browser, morning, width)
    assert page.locator("h2").all_inner_texts()[:5] == [
        "What happened",
        "Frequency and reserves",
        "Fleets and comfort",
        "Network",
        "Bids and money",
    ]
    assert page.locator("img").count() == 13
    text = page.inner_text("body")
    assert "Area 1 loses 600 MW of generation" in text
    assert f"bottoms out at {morning.metrics['frequency_1_min_hz']:.3f} Hz" in text
    assert all(f"Fleet “{fleet}” lowers its load" in text for fleet in ("fridges", "tanks", "storage"))


def test_the_timeline_names_the_rows_real_length_when_steps_are_longer_than_output_every(morning_overrides):
    overrides = morning_overrides | {"time.step": "5min", "output.every": "1s", "network": None}
    entries, _ = timeline(gridflock.run("vpp-day", overrides=overrides, workers=0))
    (storage,) = [entry.text for entry in entries if "“storage”" in entry.text]
    assert "over 5 minutes" in storage


def test_a_fleets_name_stays_text(browser, tmp_path):
    name = '<b id="x">$\\frac{a$ & {{ 1 }} 冷蔵庫'
    tables = {
        "time": {"duration": "2min"},
        "fleets": {name: {"device": "fridge", "strategy": "stochastic-droop"}},
        "events": [{"at": "30s", "kind": "load-loss", "mw": 300}],
        "markets": {},
    }
    page = open_offline(browser, gridflock.run(tables, out=tmp_path, workers=0))
    assert page.locator("#x").count() == 0
    assert page.locator("h3").first.inner_text().startswith(name)


@pytest.mark.parametrize(
    "tables",
    [
        {
            "time": {"duration": "1s"},
            "households": {"count": 0},
            "markets": {},
            "fleets": {"none": {"device": "fridge"}},
        },
        {
            "time": {"duration": "1h", "step": "1h"},
            "network": {"source": "pandapower:case9"},
            "households": {"count": 1},
        },
    ],
    ids=["nobody", "one step"],
)
def test_the_smallest_runs_have_a_report_too(browser, tmp_path, tables):
    page = open_offline(browser, gridflock.run(tables, out=tmp_path, workers=0))
    assert "nan" not in page.inner_text("body").lower().split()


def test_a_chart_is_the_same_after_pandapower_has_patched_matplotlib(monkeypatch):
    def drawn(ends):
        def new_gc(_):
            context = GraphicsContextBase()
            context.set_capstyle(ends)
            return context

        monkeypatch.setattr(RendererBase, "new_gc", new_gc)
        with drawing.styled():
            chart = drawing.chart(drawing.panels([1.0])[0], "")
        assert RendererBase.new_gc is new_gc
        return chart

    assert drawn("butt") == drawn("round")


def test_a_run_without_a_frequency_shows_none():
    tables = {"time": {"duration": "2min", "step": "1min"}, "frequency": {"model": "none"}}
    results = gridflock.run(tables, workers=0)
    page = results.write_report().read_text(encoding="utf-8")
    assert "The frequency is not modelled" in page
    assert "Frequency and reserves" not in page
    assert "lowest frequency" not in page
