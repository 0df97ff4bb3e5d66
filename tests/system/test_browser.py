"""The printed link, in a real browser."""

import shutil
import signal

import pytest
from driving import Background
from playwright.sync_api import sync_playwright
from support import planned, stored

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
CHARTS = """() => [...document.querySelectorAll('[data-testid="experiment-view-compare-runs-card"]')].map(card => {
    const plot = card.querySelector('.js-plotly-plot');
    return {
        title: card.querySelector('h4').textContent,
        top: card.getBoundingClientRect().top,
        scale: plot?.layout.yaxis.type,
        ends: [...new Map(plot?.data.map(line => [line.uuid, line.y.at(-1)])).values()].filter(end => end),
    };
})"""


@pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome on the PATH: apt-get install chromium")
def test_the_link_shows_what_alpha_does_to_the_discrete_variables_without_a_click(here):
    alphas = [f"{k / 10:g}/N" for k in range(10, 0, -1)]
    flags = {"problem": ["sphere-int", "onemax"], "dim": [10, 12], "trials": 5, "trial_runs": 0}
    stored(here / "marginlab-results", planned(**flags, options={"alpha": alphas}))
    with Background("ui", "--port", "0") as ui, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE).new_page(
            viewport={"width": 1600, "height": 1000}
        )
        page.set_default_timeout(90_000)
        page.goto(ui.process.stdout.readline())
        page.wait_for_selector(".js-line")
        page.wait_for_function(
            f"({CHARTS})().slice(0, 3).filter(chart => chart.ends?.length == 10).length == 3"
        )
        charts = page.evaluate(CHARTS)
        rows = page.locator('[role="row"] a').all_inner_texts()
        ui.look()
        ui.process.send_signal(signal.SIGINT)
        ui.finish()
    assert [chart["title"] for chart in charts[:6]] == [
        "f(m) − f*",
        "step size σ",
        "std, discrete",
        "std, real",
        "distance, discrete",
        "distance, real",
    ]
    assert {chart["scale"] for chart in charts[:3]} == {"log"} and charts[2]["top"] < 600
    assert rows == [f"alpha={alpha} sphere-int N=10" for alpha in reversed(alphas)]
    assert charts[2]["ends"] in (sorted(charts[2]["ends"]), sorted(charts[2]["ends"], reverse=True))
